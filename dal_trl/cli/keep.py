"""`dal-trl keep RUN --teacher NAME`."""

from dal_trl.cli.common import Parser
from dal_trl.ledger.releasing import keep_labels


def run(argv: list[str]) -> None:
    parser = Parser("keep")
    parser.add_argument("run", help="The `output_dir` of a run.")
    parser.add_argument("--teacher", required=True, help="The teacher whose rubric or model has changed.")
    args = parser.read(argv)
    count = keep_labels(args.run, args.teacher)
    print(f"Kept {count} labels. Run the same command again to go on with the new rubric or model.")
