"""A run's result as `summary.json` and `diagnostics.json`. Only this file tells a run's jobs from the keys."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

from dal_trl._version import __version__
from dal_trl.report.results import Labelling, ModelResult, OnlineResult, PoolResult, RunResult, TrainingResult
from dal_trl.report.run_files import FORMAT_VERSION

Part = TypeVar("Part", Labelling, ModelResult, TrainingResult, OnlineResult, PoolResult)

# These are for the report alone, so they go to the diagnostics.
DIAGNOSTICS = ("lead", "length_lead", "over_length_se", "recent_gain", "doubtful")
# These are left out where they have no value. All other keys of a model and of a training are always there.
OPTIONAL = {
    *("eval_accuracy_se", "eval_log_loss_se", "eval_prompts", "eval_pairs_with_a_pool_prompt"),
    *("eval_pairs_trained_on", "pairs_tokenised_alike", "signals", "skipped_rows", "output"),
}


def to_json(result: RunResult) -> tuple[dict[str, Any], dict[str, Any]]:
    """The summary and the diagnostics."""
    values = {"dal_trl_version": __version__, **vars(result.labelling)}
    values |= vars(result.model) if result.model else {"model": None, "readout": None}
    values |= vars(result.training or TrainingResult(over_length_se=0.0))
    for part in (result.online, result.pool):
        values |= vars(part) if part else {}
    summary: dict[str, Any] = {"format_version": FORMAT_VERSION}
    diagnostics: dict[str, Any] = {"format_version": FORMAT_VERSION}
    for key, value in values.items():
        if key in DIAGNOSTICS:
            diagnostics[key] = value
        elif value is not None or key not in OPTIONAL:
            summary[key] = value
    return summary, diagnostics


def from_json(summary: Mapping[str, Any], diagnostics: Mapping[str, Any] | None = None) -> RunResult:
    """From the files of any released version."""
    values = {**(diagnostics or {}), **summary}
    has_model = summary["model"] is not None
    is_online = "online" in summary
    return RunResult(
        labelling=_part(Labelling, values),
        model=_part(ModelResult, values) if has_model else None,
        training=_part(TrainingResult, values) if has_model and not is_online else None,
        online=_part(OnlineResult, values) if is_online else None,
        pool=_part(PoolResult, values) if "pool_labels" in summary else None,
    )


def _part(kind: type[Part], values: Mapping[str, Any]) -> Part:
    return kind(**{field.name: values[field.name] for field in fields(kind) if field.name in values})
