"""`dal-trl withdraw RUN ID...`."""

from dal_trl.cli.common import Parser
from dal_trl.ledger.releasing import withdraw


def run(argv: list[str]) -> None:
    parser = Parser("withdraw")
    parser.add_argument("run", help="The `output_dir` of a run.")
    parser.add_argument("ids", nargs="*", metavar="id", help="Of tasks, or of pairs as `dal-trl labels` prints them.")
    parser.add_argument("--teacher", help="Only this teacher's; with no ids, all of them.")
    parser.add_argument(
        "--passes", action="store_true", help="Withdraw passes, so that those pairs may be asked again."
    )
    args = parser.read(argv)
    count = withdraw(args.run, args.ids, args.teacher, args.passes)
    print(f"Withdrew {count} {'passes' if args.passes else 'labels'}. Run the same command again to go on.")
