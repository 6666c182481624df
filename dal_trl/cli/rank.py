"""`dal-trl rank FILE --baseline NAME`."""

from textwrap import fill

from dal_trl.cli.common import Parser, print_json, print_table
from dal_trl.cli.dry_run import print_plan
from dal_trl.cli.model_flags import add_loading_flags, loading_settings, truth
from dal_trl.cli.sampling_flags import add_sampling_flags, sampling_settings
from dal_trl.errors import InputError

POLICIES_HELP = (
    "Models to sample on the file's prompts: names on the hub, folders, or a trainer's folder of checkpoints."
)
CONFIDENCE_HELP = "Stop once the winner is clear at this level, such as 0.95. By default the whole budget is spent."


def run(argv: list[str]) -> None:
    args = _parser().read(argv)
    if not args.baseline:
        raise InputError("--baseline is missing. Name the policy that the others are compared with.")
    if not args.output_dir:
        raise InputError("--output_dir is missing. Give a folder for the ledger, so that no label is bought twice.")
    if args.batch_size < 1:
        raise InputError("--batch_size must be 1 or more.")
    from dal_trl.ranking.rank import rank_policies
    from dal_trl.report.ranking import Ranking

    result = rank_policies(
        args.source,
        str(args.baseline),
        args.teachers,
        args.output_dir,
        cost_budget=args.cost_budget,
        label_budget=args.label_budget,
        confidence=args.confidence,
        trusted=args.trusted,
        policies=args.policies or (),
        generation=sampling_settings(args),
        batch_size=args.batch_size,
        model_kwargs=loading_settings(args),
        wait=bool(args.wait),
        poll_seconds=args.poll_seconds,
        seed=args.seed,
        dry_run=bool(args.dry_run),
        options=args.options,
    )
    if args.json:
        print_json(result)
    elif args.dry_run:
        print_plan(result, "The most that each teacher would be asked")
    else:
        ranking = Ranking.load(args.output_dir)
        print_table(ranking.table())
        print(f"\n{ranking.labels} trusted labels and {ranking.judges_votes} judges' votes cost {ranking.spend:g}.")
        print(fill("".join(c if c.isprintable() else " " for c in ranking.conclusion()), 110))


def _parser() -> Parser:
    parser = Parser("rank", reads_file=True)
    parser.add_data("Rows of `prompt`, `completion` and `policy`. With --policies, `prompt` alone will do.")
    parser.add_argument("--baseline", help="The policy that the others are compared with: a name, or a model.")
    parser.add_argument("--policies", nargs="+", help=POLICIES_HELP)
    parser.add_argument("--teachers", help="A YAML file, or `me` for you in the browser.")
    parser.add_argument("--trusted", nargs="+", help="The teachers whose win rates are wanted, besides people.")
    parser.add_argument("--output_dir", help="Where the labels and the result go. Run it again to continue.")
    parser.add_argument("--cost_budget", type=float, help="The most to spend, on all teachers together.")
    parser.add_argument("--label_budget", type=int, help="The most trusted labels. Judges' votes are not counted.")
    parser.add_argument("--confidence", type=float, help=CONFIDENCE_HELP)
    parser.add_argument("--wait", nargs="?", const=True, type=truth, help="Wait for people who answer in files.")
    parser.add_argument("--poll_seconds", type=float, default=5.0, help="With --wait: how often to look for answers.")
    parser.add_argument("--dry_run", nargs="?", const=True, type=truth, help="Say what it would cost; ask nobody.")
    parser.add_argument("--json", action="store_true", help="Print the result as JSON.")
    add_sampling_flags(parser, one_each=True)
    add_loading_flags(parser)
    return parser
