"""`dal-trl import RUN FILE...`."""

from dal_trl.cli.common import Parser
from dal_trl.people.intake import import_answers


def run(argv: list[str]) -> None:
    parser = Parser("import", reads_file=True)
    parser.add_argument("run", help="The `output_dir` of a run.")
    parser.add_argument(
        "files", nargs="+", metavar="file", help="Filled-in tasks, a Label Studio export, or a folder."
    )
    parser.add_argument("--replace", action="store_true", help="Take changed answers; `pass` withdraws one.")
    args = parser.read(argv)
    result = import_answers(args.run, args.files, args.options, args.replace)
    replaced = f", and replaced {result.replaced}" if args.replace else ""
    print(
        f"Imported {result.answers} answers and {result.passes} passes{replaced}; {result.already_known} were known "
        f"already. {result.outstanding} tasks are outstanding."
    )
    if result.answers or result.passes or result.replaced:
        print("Run the same command again to go on.")
