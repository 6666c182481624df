"""`dal-trl labels RUN`."""

import json
import logging
from collections.abc import Iterator
from typing import Any

from dal_trl.cli.common import Parser, write_lines
from dal_trl.errors import InputError
from dal_trl.ledger.store import Ledger
from dal_trl.ledger.views import history, labels, labels_digest, trl_preferences
from dal_trl.report.run_files import SUMMARY_FILE, VERDICTS_FILE, read_run_file

logger = logging.getLogger(__name__)

FORMATS_HELP = (
    "trl: chosen/rejected for each label. dpo: one row a pair, by its verdict. history: passes, corrections."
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
    from dal_trl.evaluation.pool_labels import rows_without_features

    summary, found = read_run_file(ledger.run, SUMMARY_FILE), [entry for entry in ledger.entries() if entry.is_label]
    teachers, stored = summary["teachers"], ledger.run / VERDICTS_FILE
    unrated = {entry.answered_by for entry in found} - {name for name in teachers if teachers[name]["categories"]}
    if stored.is_file() and summary.get("labels_digest") == labels_digest(found):
        with stored.open(encoding="utf-8") as file:
            rows = [json.loads(line) for line in file]
    elif unrated or summary.get("goal") == "labels":
        raise InputError("The run has not yet rated its latest labels. Run the same training again, and then export.")
    else:
        logger.info("These verdicts rest on the votes alone. To add the features, run the same training again.")
        rows = list(rows_without_features(found, ledger.pairs(), teachers))
    return (row for row in rows if row["confidence"] >= least)
