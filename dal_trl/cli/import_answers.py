"""`dal-trl import RUN FILE`."""

from dal_trl.cli.common import Parser
from dal_trl.ledger.intake import import_answers


def run(argv: list[str]) -> None:
    parser = Parser("import", reads_file=True)
    parser.add_argument("run")
    parser.add_argument("file", help="A filled-in file of tasks, or Label Studio's JSON export.")
    args = parser.read(argv)
    result = import_answers(args.run, args.file, args.options)
    print(
        f"Imported {result.answers} answers and {result.passes} passes; {result.already_known} were known already. "
        f"{result.outstanding} tasks are outstanding."
    )
    if result.answers or result.passes:
        print("Run the same training again to go on.")
