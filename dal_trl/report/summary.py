"""What a run writes about itself: `summary.json`, and the details that only the report needs."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dal_trl._files import write_json, write_json_lines
from dal_trl._version import __version__
from dal_trl.design.arrays import Array, host
from dal_trl.evaluation.own_figures import label_quality
from dal_trl.evaluation.pool_labels import exported_pairs, preference_rows
from dal_trl.evaluation.ratings import rests_on_weak_head
from dal_trl.evaluation.tastes import tastes_in_run
from dal_trl.labelling.run import Run
from dal_trl.ledger.views import labels_digest, tally
from dal_trl.report.export import Export
from dal_trl.report.pool_state import pool_rows, write_pool
from dal_trl.report.run_files import DIAGNOSTICS_FILE, FORMAT_VERSION, POOL_FILE, SUMMARY_FILE, VERDICTS_FILE
from dal_trl.report.wording import teacher_in_words

DOUBTFUL_LABELS = 20
SETTINGS = ("tune", "strategy", "goal", "seed", "label_budget", "cost_budget")
WITHOUT_A_MODEL: dict[str, Any] = {
    **dict.fromkeys(["model", "readout", "eval_accuracy", "eval_log_loss", "length_baseline_accuracy"]),
    **dict.fromkeys(["accuracy_estimate", "length_baseline_estimate", "gain_from_doubling"]),
    **dict.fromkeys(["eval_pairs", "eval_dropped_for_length", "dropped_for_length"], 0),
    "rounds": [],
}
WITHOUT_HELD_OUT: dict[str, Any] = {"lead": [], "length_lead": [], "over_length_se": 0.0, "recent_gain": None}


def sum_up(
    run: Run,
    facts: Mapping[str, Any] | None = None,
    diagnostics: Mapping[str, Any] | None = None,
    waiting_for: Collection[str] = (),
) -> dict[str, Any]:
    """Write the summary, the diagnostics and the verdicts. Every rank calls it, and gets the summary.

    `facts` and `diagnostics` are what only a user of the run knows, such as its model and its held-out figures.
    """
    learner, folder = run.learner, Path(run.settings.output_dir)
    learner.catch_up()
    summary, details = summarise(run, "waiting" if waiting_for else "finished")
    summary, details = summary | dict(facts or {}), details | dict(diagnostics or {})
    places, verdicts = exported_pairs(learner, run.pool)
    pool = pool_rows(run, places, verdicts) if learner.goal == "labels" else None
    export = Export.of(pool, summary, True, run.settings.min_confidence) if pool else None
    if export:
        written = run.index.copies.original[export.kept]
        is_open = ~np.isin(places[written], learner.labels.pairs[learner.trusted[learner.labels.teachers]])
        quality = label_quality(learner, verdicts[written], run.tallies.spend, is_open)
        quality["has_n_responses"] = run.pool.pair_count > len(run.pool)
        summary |= {"pool_labels": quality, "min_confidence": run.settings.min_confidence, **_label_error(run)}

    def write() -> None:
        write_pool(folder, pool) if pool else (folder / POOL_FILE).unlink(missing_ok=True)
        rows = export.rows if export else preference_rows(learner, run.pool, places, verdicts)
        write_json_lines(folder / VERDICTS_FILE, rows)
        write_json(folder / DIAGNOSTICS_FILE, details)
        write_json(folder / SUMMARY_FILE, summary)

    run.group.on_main(write)
    return summary


def summarise(run: Run, status: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The summary and the diagnostics, as far as a run knows them by itself."""
    entries, clusters = run.on_dispatcher(lambda one: (one.ledger.entries(), one.ledger.setting("clusters", {})))
    summary = {
        "format_version": FORMAT_VERSION,
        "dal_trl_version": __version__,
        "status": status,
        **{name: getattr(run.settings, name) for name in SETTINGS},
        "labels": len(run.labels),
        "labels_bought": run.tallies.bought,
        "labels_digest": labels_digest(entries),
        "spend": run.tallies.spend,
        "pool_pairs": run.pool.pair_count,
        "clusters": clusters,
        "prior_precision": run.learner.prior_precision,
        "teachers": _teachers(run),
        "nobody_is_trusted": run.has_no_anchor,
        **WITHOUT_A_MODEL,
    }
    return summary, {"format_version": FORMAT_VERSION, **WITHOUT_HELD_OUT, "doubtful": _doubtful(run)}


def _label_error(run: Run) -> dict[str, Any]:
    judge, promise = run.learner.best_judge_error(), run.learner.promise()
    return {
        "label_error": run.learner.label_error(),
        "best_judge_error": judge and {"teacher": run.index.names[judge[0]], **judge[1]},
        "promise": promise and promise | {"left_out": len(promise["left_out"])},
    }


def _doubtful(run: Run) -> list[dict[str, Any]]:
    """The labels that the verdict finds least likely when their own vote is left out."""
    learner, y = run.learner, run.learner.labels.y
    b_wins = learner.findings.without_own_vote()
    agreement = y * b_wins + (1 - y) * (1 - b_wins)
    # A judge's slips are allowed for already. It is the trusted labels that are worth a second look.
    agreement[~learner.trusted[learner.labels.teachers] & learner.trusted.any()] = 1
    doubtful = [place for place in np.argsort(agreement)[:DOUBTFUL_LABELS] if agreement[place] < 0.5]
    return [{"query": run.labels[i].number, "agreement": float(agreement[i])} for i in doubtful]


def _teachers(run: Run) -> dict[str, Any]:
    """A teacher is rated in the categories that it has answered in or may be asked about."""
    learner, index = run.learner, run.index
    totals, labels = run.on_dispatcher(lambda dispatcher: tally(dispatcher.ledger)), learner.labels
    counts = np.zeros((len(index.names), len(index.categories)), int)
    np.add.at(counts, (labels.teachers, learner.categories[labels.pairs]), 1)
    is_rated = index.askable_categories() | (counts > 0)
    mean, low, high = (_rounded(host(table)) for table in (learner.rationality, *learner.rationality_interval()))
    tastes = tastes_in_run(learner)
    is_weak = rests_on_weak_head(labels, learner.out_of_sample_margins()[0], learner.gold_pairs, learner.trusted)
    is_weak &= (host(learner.rationality_std) > 1e-6).any(1) & learner.trusted
    flags, teachers = learner.flagged_teachers, {}
    for seat, name in enumerate(index.names):
        teachers[name] = about = {
            "kind": index.teachers[seat].kind if seat < len(index.teachers) else "recorded",
            "labels": int(counts[seat].sum()),
            "spent": totals.get(name, {}).get("spent", 0.0),
            "cost": float(index.cost[seat]),
            "flag": flags.get(seat),
            "trusted": bool(learner.trusted[seat]),
            "taste": tastes.get(seat),
            "rests_on_weak_head": bool(is_weak[seat]),
            "categories": {
                index.categories[column] or "all": {
                    "labels": int(counts[seat, column]),
                    "rationality": mean[seat][column],
                    "low": low[seat][column],
                    "high": high[seat][column],
                }
                for column in np.flatnonzero(is_rated[seat]).tolist()
            },
        }
        about["in_words"] = teacher_in_words(about, about["labels"])
    return teachers


def _rounded(values: Array) -> list[Any]:
    return np.round(values.astype(float), 5).tolist()
