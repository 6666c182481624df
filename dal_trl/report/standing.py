"""A run's result for a reader, also when the run was stopped before it wrote one, or its ledger has gone on since."""

import logging
from dataclasses import replace
from pathlib import Path

from dal_trl._files import PathLike
from dal_trl.ledger.schema import LEDGER_FILE
from dal_trl.ledger.store import Ledger
from dal_trl.ledger.views import is_current
from dal_trl.report.results import RunResult
from dal_trl.report.run_files import DIAGNOSTICS_FILE, POOL_FILE, SUMMARY_FILE, read_run_file
from dal_trl.report.summary_format import from_json

logger = logging.getLogger(__name__)


def result_of(run: PathLike, with_diagnostics: bool = False) -> RunResult:
    """The stored one, marked if it is out of date. Where there is none, it is made from the ledger."""
    has_ledger = Path(run, LEDGER_FILE).is_file()
    if has_ledger and not Path(run, SUMMARY_FILE).exists():
        return from_ledger(run)
    summary = read_run_file(run, SUMMARY_FILE)
    result = from_json(summary, read_run_file(run, DIAGNOSTICS_FILE) if with_diagnostics else None)
    if not has_ledger:
        return result
    with Ledger(run) as ledger:
        entries = ledger.entries()
    if is_current(summary, entries):
        return result
    notice = (
        f"This run's model and figures are out of date. They rest on {result.labelling.labels} labels, and answers "
        f"have since been added, changed or withdrawn, which leaves {sum(entry.is_label for entry in entries)}. Run "
        "the same command again to renew them."
    )
    return replace(result, out_of_date=notice)


def warn_if_out_of_date(run: PathLike) -> None:
    """For a command that uses a run's saved model."""
    if Path(run, SUMMARY_FILE).is_file() and (notice := result_of(run).out_of_date):
        logger.warning("%s", notice)


def from_ledger(run: PathLike) -> RunResult:
    from dal_trl.labelling.past import state_from_ledger  # a stored summary is read without waiting for torch
    from dal_trl.report.summary import labelling_of

    logger.info("%s has not finished. These figures are from the votes that it has so far.", run)
    with Ledger(run) as ledger:
        labelling = labelling_of(state_from_ledger(ledger), "stopped")
    return RunResult(replace(labelling, goal="labels") if Path(run, POOL_FILE).is_file() else labelling)
