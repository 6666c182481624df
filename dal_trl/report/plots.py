"""The report's figures."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy.special import expit

from dal_trl.design.arrays import Array
from dal_trl.evaluation.metrics import hits
from dal_trl.report.ranking import PolicyFigures

MOST_CATEGORIES, MOST_TEACHERS = 60, 10
STYLE = {
    "text.parse_math": False,  # a dollar sign in a name is a dollar sign
    "svg.fonttype": "none",
    "svg.hashsalt": "dal-trl",
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}


def picture(draw: Callable[..., None], *content: Any, height: float = 3.3) -> str:
    """A figure as a data URL. As an image rather than inline SVG, nothing in it can act on the page."""
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser's fonts draw the text
        figure = Figure(figsize=(5, height), layout="constrained")
        draw(figure.subplots(), *content)
        buffer = io.BytesIO()
        figure.savefig(buffer, format="svg", transparent=True, metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def curves(axes: Any, runs: Mapping[str, list[dict[str, Any]]], baselines: set[float], x: str, y: str) -> None:
    """Each run's held-out figure by round, with its 95% band. `baselines` are the accuracies of "longer wins"."""
    lines = {}
    for name, logged in runs.items():
        rounds = list({line["labels"]: line for line in logged if y in line}.values())
        at, value, error = (np.array([line[key] for line in rounds], float) for key in (x, y, f"{y}_se"))
        top = 1 if y == "eval_accuracy" else np.inf
        (lines[name],) = axes.plot(at, value, marker="o", markersize=3)
        axes.fill_between(at, *np.clip([value - 1.96 * error, value + 1.96 * error], 0, top), alpha=0.15, linewidth=0)
    if y == "eval_accuracy":
        for level in baselines:
            lines['"longer wins"'] = axes.axhline(level, color="grey", linestyle="--")
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.set(xlabel=x, ylabel={"eval_accuracy": "held-out accuracy", "eval_log_loss": "held-out log-loss"}[y])
    axes.legend(lines.values(), map(_short, lines), fontsize=9)


def over_steps(axes: Any, history: list[dict[str, Any]], name: str, label: str) -> None:
    axes.plot(*zip(*((line["step"], line[name]) for line in history if line.get(name) is not None), strict=True))
    if name == "foresight":
        axes.axhline(0.5, color="grey", linestyle="--")
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.set(xlabel="step", ylabel=label)


def win_rates(axes: Any, policies: Sequence[PolicyFigures]) -> None:
    rows = range(len(policies))
    axes.hlines(rows, [one.low for one in policies], [one.high for one in policies])
    axes.plot(np.array([one.win_rate for one in policies], float), rows, "o", label="the trusted teachers")
    if any(one.judges_win_rate is not None for one in policies):
        axes.plot(np.array([one.judges_win_rate for one in policies], float), rows, "x", label="the judges")
        axes.figure.legend(loc="outside upper center", ncols=2, fontsize=9)
    axes.axvline(0.5, color="grey", linestyle="--")
    axes.set_yticks(rows, [_short(one.name) for one in policies])
    axes.set(xlabel="win rate, with its 90% interval", ylim=(len(policies) - 0.5, -0.5))
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))


def win_rate_over_steps(axes: Any, checkpoints: Sequence[PolicyFigures]) -> None:
    ordered = sorted(checkpoints, key=lambda one: one.step or 0)
    steps = [one.step for one in ordered]
    axes.plot(steps, [one.win_rate for one in ordered], marker="o", markersize=4)
    axes.fill_between(steps, [one.low for one in ordered], [one.high for one in ordered], alpha=0.15, linewidth=0)
    axes.plot(steps, np.array([one.judges_win_rate for one in ordered], float), marker="x", linestyle=":")
    axes.axhline(0.5, color="grey", linestyle="--")
    axes.set(xlabel="step", ylabel="win rate, with its 90% interval")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))


def shown_categories(teachers: dict[str, Any]) -> list[str]:
    names = sorted({name for about in teachers.values() for name in about["categories"]})
    busiest = sorted(names, key=lambda name: -sum(_cell(about, name, "labels", 0) for about in teachers.values()))
    return [name for name in names if name in busiest[:MOST_CATEGORIES]]


def rationality(axes: Any, teachers: dict[str, Any]) -> None:
    names, marks = shown_categories(teachers), []
    for teacher_index, about in enumerate(teachers.values()):
        mean, low, high = (
            [_cell(about, name, key, np.nan) for name in names] for key in ("rationality", "low", "high")
        )
        rows = np.arange(len(names)) + 0.7 * ((teacher_index + 0.5) / len(teachers) - 0.5)
        marks += axes.plot(mean, rows, "o", markersize=4)
        axes.hlines(rows, low, high, color=marks[-1].get_color())
    axes.axvline(0, color="grey", linewidth=0.8)
    _by_category(axes, names, marks, teachers, "rationality, with 90% intervals")


def workload(axes: Any, teachers: dict[str, Any]) -> None:
    names, bars = shown_categories(teachers), []
    left = np.zeros(len(names))
    for about in teachers.values():
        counts = [_cell(about, name, "labels", 0) for name in names]
        bars.append(axes.barh(range(len(names)), counts, left=left))
        left += counts
    _by_category(axes, names, bars, teachers, "labels")


def calibration(axes: Any, lead: Array) -> None:
    """How often the model is right against how sure it is, in bins of equal size."""
    bins = np.array_split(lead[np.argsort(np.abs(lead))], min(8, max(1, len(lead) // 20)))
    sure, right = [expit(np.abs(part)).mean() for part in bins], np.array([hits(part).mean() for part in bins])
    error = 1.96 * np.sqrt(right * (1 - right) / [len(part) for part in bins])
    axes.plot([0.5, 1], [0.5, 1], color="grey", linestyle="--")
    axes.errorbar(sure, right, [np.minimum(error, right), np.minimum(error, 1 - right)], marker="o")
    axes.set(xlabel="the model's confidence", ylabel="share right")


def length(axes: Any, lead: Array, length_lead: Array) -> None:
    step = max(1, len(lead) // 1500)
    axes.scatter(length_lead[::step], lead[::step], s=8, alpha=0.4, linewidths=0)
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.axvline(0, color="grey", linewidth=0.8)
    axes.set(xlabel="winner's lead in characters", ylabel="winner's lead in reward")


def _cell(about: dict[str, Any], category: str, key: str, missing: float) -> float:
    return about["categories"].get(category, {}).get(key, missing)


def _by_category(axes: Any, names: list[str], marks: list[Any], teachers: dict[str, Any], label: str) -> None:
    axes.set_yticks(range(len(names)), list(map(_short, names)))
    axes.set(xlabel=label, ylim=(len(names) - 0.5, -0.5))
    axes.figure.legend(marks, map(_short, teachers), loc="outside upper center", ncols=2, fontsize=9)


def _short(name: str) -> str:
    name = "".join(character if character.isprintable() else " " for character in name)
    return name if len(name) <= 24 else f"{name[:23]}…"
