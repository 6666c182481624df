"""`dal-trl labels RUN`."""

from collections.abc import Iterator
from typing import Any

from dal_trl.cli.common import Parser, write_lines
from dal_trl.errors import InputError
from dal_trl.ledger.store import Ledger
from dal_trl.ledger.views import history, labels, trl_preferences
from dal_trl.report.run_files import SUMMARY_FILE, read_run_file

FORMATS_HELP = (
    "trl: chosen/rejected for each label. dpo: one row a pair, teachers merged. history: passes, corrections."
)


def run(argv: list[str]) -> None:
    parser = Parser("labels")
    parser.add_argument("run")
    parser.add_argument("--format", choices=["jsonl", "trl", "dpo", "history"], default="jsonl", help=FORMATS_HELP)
    parser.add_argument("--min_confidence", type=float, default=0.5, help="dpo: leave out pairs below this.")
    parser.add_argument("--output", help="A file to write instead of stdout.")
    args = parser.read(argv)
    with Ledger(args.run) as ledger:
        views = {"jsonl": labels, "trl": trl_preferences, "history": history}
        write_lines(
            _merged(ledger, args.min_confidence) if args.format == "dpo" else views[args.format](ledger), args.output
        )


def _merged(ledger: Ledger, least: float) -> Iterator[dict[str, Any]]:
    from dal_trl.evaluation.merged_labels import merged_preferences

    teachers, found = read_run_file(ledger.run, SUMMARY_FILE)["teachers"], list(labels(ledger))
    for name in {label["teacher"] for label in found} - {name for name in teachers if teachers[name]["categories"]}:
        raise InputError(f"The run has not yet rated {name!r}. Run the same training again, and then export.")
    return (row for row in merged_preferences(found, teachers) if row["confidence"] >= least)
