"""`dal-trl release RUN TEACHER`."""

from dal_trl.cli.common import Parser
from dal_trl.ledger.releasing import release_tasks


def run(argv: list[str]) -> None:
    parser = Parser("release")
    parser.add_argument("run", help="The `output_dir` of a run.")
    parser.add_argument("teacher", help="The teacher whose open tasks are taken back.")
    parser.add_argument("--to", help="Another teacher of the run, who takes what its terms and the budget allow.")
    args = parser.read(argv)
    released, handed_on = release_tasks(args.run, args.teacher, args.to)
    destination = f"{handed_on} go to {args.to}, and the rest" if args.to else "They"
    print(f"Released {released} tasks. {destination} return to the budget. Run the same training again to go on.")
