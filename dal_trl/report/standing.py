"""A run's summary and diagnostics for a reader, also when it was stopped before it wrote them, or has gone on."""

import logging
from pathlib import Path
from typing import Any

from dal_trl._files import PathLike
from dal_trl.ledger.schema import LEDGER_FILE
from dal_trl.ledger.store import Ledger
from dal_trl.ledger.views import is_current
from dal_trl.report.run_files import DIAGNOSTICS_FILE, SUMMARY_FILE, read_run_file

logger = logging.getLogger(__name__)


def summary_of(run: PathLike) -> dict[str, Any]:
    return from_ledger(run)[0] if _has_only_a_ledger(run) else _stored_summary(run)


def files_of(run: PathLike) -> tuple[dict[str, Any], dict[str, Any]]:
    if _has_only_a_ledger(run):
        return from_ledger(run)
    return _stored_summary(run), read_run_file(run, DIAGNOSTICS_FILE)


def warn_if_out_of_date(run: PathLike) -> None:
    """For a command that uses a run's saved model."""
    if Path(run, SUMMARY_FILE).is_file() and (notice := _stored_summary(run).get("out_of_date")):
        logger.warning("%s", notice)


def _stored_summary(run: PathLike) -> dict[str, Any]:
    """If the labels have changed since, it has a sentence under `out_of_date` that says so."""
    summary = read_run_file(run, SUMMARY_FILE)
    if not Path(run, LEDGER_FILE).is_file():
        return summary
    with Ledger(run) as ledger:
        entries = ledger.entries()
    if is_current(summary, entries):
        return summary
    notice = (
        f"This run's model and figures are out of date. They rest on {summary['labels']} labels, and answers have "
        f"since been added, changed or withdrawn, which leaves {sum(entry.is_label for entry in entries)}. Run the "
        "same command again to renew them."
    )
    return summary | {"out_of_date": notice}


def _has_only_a_ledger(run: PathLike) -> bool:
    return Path(run, LEDGER_FILE).is_file() and not Path(run, SUMMARY_FILE).exists()


def from_ledger(run: PathLike) -> tuple[dict[str, Any], dict[str, Any]]:
    from dal_trl.labelling.past import PastRun  # a stored summary is read without waiting for torch
    from dal_trl.report.summary import summarise

    logger.info("%s has not finished with its latest labels. This is how it stands, from the votes alone.", run)
    with Ledger(run) as ledger:
        return summarise(PastRun(ledger), "stopped")
