"""`dal-trl report RUN [RUN ...]`."""

from dal_trl.cli.common import Parser


def run(argv: list[str]) -> None:
    parser = Parser("report")
    parser.add_argument("runs", nargs="+", metavar="run", help="Further runs are laid over the first.")
    parser.add_argument("--output", help="By default report.html in the first run.")
    args = parser.read(argv)
    from dal_trl.report.page import write_report

    print(write_report(args.runs, args.output))
