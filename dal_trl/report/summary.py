"""What a run writes about itself: its summary, its diagnostics and its verdicts."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dal_trl._files import write_json, write_json_lines
from dal_trl.design.arrays import Array, host
from dal_trl.design.audit.measured import Share
from dal_trl.evaluation.biases import biases_in_run
from dal_trl.evaluation.own_figures import label_quality
from dal_trl.evaluation.pool_labels import exported_pairs, preference_rows
from dal_trl.evaluation.ratings import rests_on_weak_head
from dal_trl.labelling.choosing.chooser import Chooser
from dal_trl.labelling.run import Run
from dal_trl.labelling.state import RunState
from dal_trl.ledger.views import labels_digest
from dal_trl.report.export import Export
from dal_trl.report.pool_state import pool_rows, write_pool
from dal_trl.report.results import (
    Estimate,
    JudgeError,
    Labelling,
    ModelResult,
    OnlineResult,
    PoolFigures,
    PoolResult,
    PromiseFigures,
    RunResult,
    TrainingResult,
)
from dal_trl.report.run_files import DIAGNOSTICS_FILE, POOL_FILE, SUMMARY_FILE, VERDICTS_FILE
from dal_trl.report.summary_format import to_json
from dal_trl.report.wording import teacher_in_words

DOUBTFUL_LABELS = 20


def sum_up(
    run: Run,
    status: str = "finished",
    *,
    model: ModelResult | None = None,
    training: TrainingResult | None = None,
    online: OnlineResult | None = None,
    skipped_rows: int | None = None,
    output: str | None = None,
) -> dict[str, Any]:
    """Write the files. Every rank calls it, and gets the summary. The keywords are what only the run's user knows."""
    learner = run.learner
    learner.catch_up()
    state = run.state()
    labelling = labelling_of(state, status)
    places, verdicts = exported_pairs(learner, run.pool)
    pool, export, pool_result = None, None, None
    if learner.goal == "labels":
        pool = pool_rows(run.chooser, places, verdicts)
        export = Export.of(pool, labelling, for_dpo=True, least=run.settings.min_confidence)
        written = state.books.index.copies.original[export.kept]
        pool_result = _pool_result(state, places[written], verdicts[written], export)
        pool_result = replace(pool_result, skipped_rows=skipped_rows, output=output)
    summary, diagnostics = to_json(RunResult(labelling, model, training, online, pool_result))

    def write() -> None:
        folder = Path(run.settings.output_dir)
        if pool and export:
            write_pool(folder, pool)
            write_json_lines(folder / VERDICTS_FILE, export.rows)
        else:
            (folder / POOL_FILE).unlink(missing_ok=True)
            write_json_lines(folder / VERDICTS_FILE, preference_rows(learner, run.pool, places, verdicts))
        write_json(folder / DIAGNOSTICS_FILE, diagnostics)
        write_json(folder / SUMMARY_FILE, summary)

    run.group.on_main(write)
    return summary


def store_the_pool(run: Run) -> None:
    """Before anyone is asked, so that the labels can be exported even if the run is killed."""
    folder = Path(run.settings.output_dir)
    if not (folder / SUMMARY_FILE).is_file():
        write_pool(folder, pool_rows(run.chooser, *exported_pairs(run.learner, run.pool)))


def labelling_of(state: RunState, status: str) -> Labelling:
    settings = state.settings
    return Labelling(
        status=status,
        tune=settings.tune,
        strategy=settings.strategy,
        goal=settings.goal,
        seed=settings.seed,
        label_budget=settings.label_budget,
        cost_budget=settings.cost_budget,
        labels=len(state.chooser.labels),
        labels_bought=state.books.tallies.bought,
        labels_digest=labels_digest(state.ledger.entries),
        spend=round(state.books.tallies.spend + state.ledger.side_spend, 12),
        pool_pairs=state.books.index.pool.pair_count,
        clusters=state.ledger.clusters,
        prior_precision=state.chooser.learner.prior_precision,
        teachers=_teachers(state),
        nobody_is_trusted=state.books.has_no_anchor,
        doubtful=_doubtful(state.chooser),
    )


def _pool_result(state: RunState, places: Array, verdicts: Array, export: Export) -> PoolResult:
    """`places` and `verdicts` are those of the rows that are written."""
    learner = state.chooser.learner
    index = state.books.index
    is_unchecked = ~np.isin(places, learner.config.trusted_among(learner.labels).pairs)
    quality = label_quality(learner, verdicts, state.books.tallies.spend, is_unchecked)
    error = learner.label_error()
    judge = learner.best_judge_error()
    promise = learner.promise()
    return PoolResult(
        pool_labels=PoolFigures(
            **quality,  # type: ignore[typeddict-item]
            has_n_responses=index.pool.pair_count > len(index.pool),
            turned_round=export.turned_round,
            left_out=dict(export.left_out),
        ),
        label_error=_estimate(error) if error else None,
        best_judge_error=JudgeError(teacher=index.names[judge[0]], **_estimate(judge[1])) if judge else None,
        promise=_promise_figures(promise) if promise else None,
        min_confidence=state.settings.min_confidence,
    )


def _estimate(share: Share) -> Estimate:
    return Estimate(value=share.value, low=share.low, high=share.high, labels=share.labels)


def _promise_figures(promise: dict[str, Any]) -> PromiseFigures:
    return PromiseFigures(
        max_error=promise["max_error"],
        is_kept=promise["is_kept"],
        left_out=len(promise["left_out"]),
        cost_to_go=promise["cost_to_go"],
    )


def _doubtful(chooser: Chooser) -> list[dict[str, Any]]:
    """The labels that the verdict finds least likely when their own vote is left out."""
    learner = chooser.learner
    y = learner.labels.y
    b_wins = learner.findings.without_own_vote()
    agreement = y * b_wins + (1 - y) * (1 - b_wins)
    if learner.trusted.any():
        # A judge's slips are allowed for already. It is the trusted labels that are worth a second look.
        agreement[~learner.trusted[learner.labels.teachers]] = 1
    least_likely = [place for place in np.argsort(agreement)[:DOUBTFUL_LABELS] if agreement[place] < 0.5]
    return [{"query": chooser.labels[place].number, "agreement": float(agreement[place])} for place in least_likely]


def _teachers(state: RunState) -> dict[str, Any]:
    """A teacher is rated in the categories that it has answered in or may be asked about."""
    learner = state.chooser.learner
    index = state.books.index
    labels = learner.labels
    counts = np.zeros((len(index.names), len(index.categories)), int)
    np.add.at(counts, (labels.teachers, learner.categories[labels.pairs]), 1)
    is_rated = index.askable_categories() | (counts > 0)
    mean, low, high = (_rounded(host(table)) for table in (learner.rationality, *learner.rationality_interval()))
    biases = biases_in_run(learner)
    is_weak = rests_on_weak_head(labels, learner.out_of_sample_margins()[0], learner.gold_pairs, learner.trusted)
    is_weak &= (host(learner.rationality_std) > 1e-6).any(1) & learner.trusted
    flags = learner.flagged_teachers
    teachers = {}
    for teacher, name in enumerate(index.names):
        about: dict[str, Any] = {
            "kind": index.kind_of(teacher),
            "labels": int(counts[teacher].sum()),
            "spent": state.ledger.spent_on(name),
            "cost": float(learner.config.terms.cost[teacher]),
            "flag": flags.get(teacher),
            "trusted": bool(learner.trusted[teacher]),
            "taste": biases.get(teacher),
            "rests_on_weak_head": bool(is_weak[teacher]),
            "categories": {
                index.categories[category] or "all": {
                    "labels": int(counts[teacher, category]),
                    "rationality": mean[teacher][category],
                    "low": low[teacher][category],
                    "high": high[teacher][category],
                }
                for category in np.flatnonzero(is_rated[teacher]).tolist()
            },
        }
        teachers[name] = about | {"in_words": teacher_in_words(about, about["labels"], state.settings.goal)}
    return teachers


def _rounded(values: Array) -> list[Any]:
    return np.round(values.astype(float), 5).tolist()
