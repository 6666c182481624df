"""One self-contained HTML page about a run."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from dal_trl._files import PathLike, write_text
from dal_trl.data.records import shown_texts
from dal_trl.errors import InputError
from dal_trl.evaluation.metrics import hits
from dal_trl.ledger.schema import LEDGER_FILE
from dal_trl.ledger.store import Ledger
from dal_trl.report import plots
from dal_trl.report.next_steps import after_a_ranking, after_a_run
from dal_trl.report.ranking import Ranking, is_ranking
from dal_trl.report.results import Estimate, OnlineResult, PoolResult, RunResult, TrainingResult
from dal_trl.report.standing import result_of
from dal_trl.report.wording import busiest, estimate_in_words, readout_in_words, teacher_in_words, verdict

logger = logging.getLogger(__name__)

REPORT_FILE = "report.html"
MOST_LISTED = 30
ONLINE_FIGURES = {
    "spend": "spent",
    "doubt": "standard deviation of a reward",
    "foresight": "held-out agreement",
    "head_trust": "trust in the head",
}


def write_report(runs: Sequence[PathLike], output: PathLike | None = None) -> Path:
    """The first run in full, with the others laid over its curves. By default it is written into that run."""
    if len(runs) > 1 and any(map(is_ranking, runs)):
        raise InputError("A ranking cannot be laid over other runs. Report it alone.")
    path = Path(output or Path(runs[0]) / REPORT_FILE)
    write_text(path, _ranking_page(runs[0]) if is_ranking(runs[0]) else _run_page(runs))
    return path


def write_own_report(run: PathLike) -> None:
    """For a job that has ended. Its labels and its model are stored already, so a failure here only gets a warning."""
    try:
        logger.info("The report is at %s.", write_report([run]))
    except (OSError, InputError) as error:
        logger.warning("The report was not written (%s). `dal-trl report` tries again.", error)


def _rendered(template: str, **content: Any) -> str:
    environment = Environment(loader=PackageLoader("dal_trl.report", "."), autoescape=True, undefined=StrictUndefined)
    return environment.get_template(template).render(percent=_percent, **content)


def _percent(share: float | None) -> str:
    return "–" if share is None else f"{share:.1%}"


def _ranking_page(run: PathLike) -> str:
    ranking = Ranking.load(run)
    policies = [one for one in ranking.policies if one.name != ranking.baseline]
    height = 1.2 + 0.3 * len(policies)
    figures = {"Win rates with their intervals": plots.picture(plots.win_rates, policies, height=max(height, 2))}
    checkpoints = [one for one in policies if one.step is not None and one.win_rate is not None]
    if len({one.step for one in checkpoints}) == len(checkpoints) > 1:
        figures["Win rate against steps"] = plots.picture(plots.win_rate_over_steps, checkpoints)
    return _rendered(
        "ranking.html.jinja",
        name=Path(run).resolve().name,
        verdict=[ranking.conclusion()],
        next_steps=after_a_ranking(run, ranking),
        ranking=ranking,
        table=ranking.table(),
        figures=figures,
    )


def _run_page(runs: Sequence[PathLike]) -> str:
    names = [Path(run).resolve().name for run in runs]
    names = names if len(set(names)) == len(names) else [str(run) for run in runs]
    result = result_of(runs[0], with_diagnostics=True)
    results = dict(zip(names, [result, *map(result_of, runs[1:])], strict=True))
    labelling = result.labelling
    training = result.training or TrainingResult()
    teachers = busiest(labelling.teachers, plots.MOST_TEACHERS)
    listed = busiest(labelling.teachers, MOST_LISTED)
    table = {name: _table_row(one) for name, one in results.items()}
    return _rendered(
        "page.html.jinja",
        name=names[0],
        result=result,
        labelling=labelling,
        training=training,
        table=table,
        has_log_loss=any(row["log_loss"] is not None for row in table.values()),
        pool_figures=_pool_figures(result.pool, result) if result.pool and len(runs) == 1 else [],
        next_steps=after_a_run(runs[0], result),
        readout=readout_in_words(result.model.readout) if result.model else None,
        signals=result.model.signals if result.model else None,
        curves=_curves(results),
        online=_online_figures(result.online) if result.online else {},
        examples=_examples(runs[0]) if result.online else {},
        verdict=verdict(result),
        teachers=listed,
        in_words={name: teacher_in_words(about, about["labels"], labelling.goal) for name, about in listed.items()},
        plotted=len(teachers),
        by_category=_teachers_by_category(teachers) if labelling.labels else [],
        held_out=_held_out(training) if labelling.labels else None,
        gain=training.recent_gain,
        doubtful=_doubtful(runs[0], result),
    )


def _pool_figures(pool: PoolResult, result: RunResult) -> list[tuple[str, str]]:
    """A summary from an earlier release does not say what was turned round or left out."""
    figures = [("Rows written", f"{pool.pool_labels['rows']:,}")]
    if "turned_round" in pool.pool_labels:
        figures.append(("Of those, turned round", f"{pool.pool_labels['turned_round']:,}"))
        left_out = pool.left_out()
        figures.append(("Rows left out", f"{sum(left_out.values()):,}"))
        figures += [(f"… {reason}", f"{count:,}") for reason, count in left_out.items()]
    error = estimate_in_words(pool.label_error) if pool.label_error else "not measured"
    figures.append(("Labels that the trusted teachers would overrule", error))
    return [*figures, ("Spent", f"{result.labelling.spend:g}, on {result.labelling.labels_bought:,} labels")]


def _table_row(result: RunResult) -> dict[str, Any]:
    """The figures are those of the held-out set, or else the run's own estimates."""

    def either(held_out: float | None, estimate: Estimate | None) -> float | None:
        return estimate["value"] if held_out is None and estimate else held_out

    training = result.training or TrainingResult()
    has_labels = result.labelling.labels > 0
    return {
        "labelling": result.labelling,
        "is_out_of_date": result.out_of_date is not None,
        "accuracy": either(training.eval_accuracy, training.accuracy_estimate) if has_labels else None,
        "longer_wins": either(training.length_baseline_accuracy, training.length_baseline_estimate),
        "log_loss": training.eval_log_loss if has_labels else None,
    }


def _curves(results: dict[str, RunResult]) -> dict[str, str]:
    """Of the runs that have a held-out set."""
    rounds = {}
    baselines = set()
    for name, result in results.items():
        if result.training and result.training.eval_accuracy is not None and result.labelling.labels:
            # A run that stopped to wait has logged its last labels only in the summary itself.
            rounds[name] = [*result.training.rounds, vars(result.labelling) | vars(result.training)]
            baselines.add(result.training.length_baseline_accuracy)
    if not rounds:
        return {}
    spend_is_labels = all(line["spend"] == line["labels"] for lines in rounds.values() for line in lines)
    return {
        f"Held-out {title} against {x}": plots.picture(plots.curves, rounds, baselines, x, y)
        for y, title in (("eval_accuracy", "accuracy"), ("eval_log_loss", "log-loss"))
        for x in (["labels"] if spend_is_labels else ["labels", "spend"])
    }


def _examples(run: PathLike) -> dict[str, Any]:
    """They hold users' text, so they are in the ledger and not in the summary."""
    if not Path(run, LEDGER_FILE).is_file():
        return {}
    with Ledger(run) as ledger:
        return ledger.setting("examples", {})


def _online_figures(result: OnlineResult) -> dict[str, str]:
    return {
        label: plots.picture(plots.over_steps, result.online, name, label)
        for name, label in ONLINE_FIGURES.items()
        if any(line.get(name) is not None for line in result.online)
    }


def _teachers_by_category(teachers: dict[str, Any]) -> list[str]:
    height = 1.6 + 0.11 * len(teachers) + len(plots.shown_categories(teachers)) * max(0.3, 0.11 * len(teachers))
    return [plots.picture(draw, teachers, height=height) for draw in (plots.rationality, plots.workload)]


def _held_out(training: TrainingResult) -> dict[str, Any] | None:
    lead = np.array(training.lead)
    length_lead = np.array(training.length_lead, float)
    if not len(lead):
        return None
    # Not centred: which response of a pair comes first is arbitrary, so both differences have mean zero.
    size = np.linalg.norm(lead) * np.linalg.norm(length_lead)
    return {
        "calibration": plots.picture(plots.calibration, lead),
        "length": plots.picture(plots.length, lead, length_lead),
        "correlation": float(lead @ length_lead / size) if size else 0.0,
        "when_shorter_wins": hits(lead[length_lead < 0]).mean() if (length_lead < 0).any() else None,
    }


def _doubtful(run: PathLike, result: RunResult) -> list[dict[str, Any]]:
    with Ledger(run) as ledger:
        entries, pairs = {entry.number: entry for entry in ledger.entries()}, ledger.pairs()
        corrected = {change.query for change in ledger.corrections()} if result.out_of_date else set()
    labels = []
    for item in result.labelling.doubtful:
        entry = entries[item["query"]]
        if entry.number in corrected:
            continue
        pair = pairs[entry.pair_id]
        texts = shown_texts(pair)
        preferred, other = texts[:0:-1] if (entry.preference or 0) > 0.5 else texts[1:]
        labels.append(item | {"entry": entry, "prompt": texts[0], "preferred": preferred, "other": other})
    return labels
