"""`dal-trl labels RUN`."""

from dal_trl.cli.common import Parser, write_lines
from dal_trl.ledger.store import Ledger
from dal_trl.ledger.views import labels, trl_preferences


def run(argv: list[str]) -> None:
    parser = Parser("labels")
    parser.add_argument("run")
    parser.add_argument("--format", choices=["jsonl", "trl"], default="jsonl", help="trl: chosen/rejected, no ties.")
    parser.add_argument("--output", help="A file to write instead of stdout.")
    args = parser.read(argv)
    with Ledger(args.run) as ledger:
        write_lines(trl_preferences(ledger) if args.format == "trl" else labels(ledger), args.output)
