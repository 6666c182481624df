"""One self-contained HTML page about a run."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from dal_trl._files import PathLike, write_text
from dal_trl.data.records import shown_texts
from dal_trl.evaluation.metrics import hits
from dal_trl.ledger.store import Ledger
from dal_trl.report import plots
from dal_trl.report.standing import files_of, summary_of
from dal_trl.report.wording import busiest, readout_in_words, verdict

REPORT_FILE = "report.html"
MOST_LISTED = 30
ONLINE_FIGURES = {"spend": "spent", "doubt": "standard deviation of a reward", "foresight": "answers foreseen"}


def write_report(runs: Sequence[PathLike], output: PathLike | None = None) -> Path:
    """The first run in full, with the others laid over its curves. By default it is written into that run."""
    names = [Path(run).resolve().name for run in runs]
    names = names if len(set(names)) == len(names) else [str(run) for run in runs]
    summary, diagnostics = files_of(runs[0])
    summaries = dict(zip(names, [summary, *map(summary_of, runs[1:])], strict=True))
    measured = {
        name: found for name, found in summaries.items() if found["eval_accuracy"] is not None and found["labels"]
    }
    teachers = busiest(summary["teachers"], plots.MOST_TEACHERS)
    spend_is_labels = all(
        line["spend"] == line["labels"] for one in measured.values() for line in [one, *one["rounds"]]
    )
    height = 1.6 + 0.11 * len(teachers) + len(plots.shown_categories(teachers)) * max(0.3, 0.11 * len(teachers))
    environment = Environment(loader=PackageLoader("dal_trl.report", "."), autoescape=True, undefined=StrictUndefined)
    page = environment.get_template("page.html.jinja").render(
        name=names[0],
        summary=summary,
        summaries=summaries,
        figure=_figure,
        readout=readout_in_words(summary),
        curves={
            f"Held-out {title} against {x}": plots.picture(plots.curves, measured, x, y)
            for y, title in (("eval_accuracy", "accuracy"), ("eval_log_loss", "log-loss"))
            for x in (["labels"] if spend_is_labels else ["labels", "spend"]) * bool(measured)
        },
        online={
            label: plots.picture(plots.over_steps, summary["online"], name, label)
            for name, label in ONLINE_FIGURES.items()
            if any(line.get(name) is not None for line in summary.get("online", []))
        },
        verdict=verdict(summary, diagnostics),
        teachers=busiest(summary["teachers"], MOST_LISTED),
        plotted=len(teachers),
        by_category=[
            plots.picture(draw, teachers, height=height)
            for draw in (plots.rationality, plots.workload)
            if summary["labels"]
        ],
        held_out=_held_out(diagnostics) if summary["labels"] else None,
        gain=diagnostics["recent_gain"],
        doubtful=_doubtful(runs[0], diagnostics, "out_of_date" in summary),
    )
    path = Path(output or Path(runs[0]) / REPORT_FILE)
    write_text(path, page)
    return path


def _figure(summary: dict[str, Any], held_out: str, estimated: str) -> float | None:
    return summary[held_out] if summary[held_out] is not None else (summary.get(estimated) or {}).get("value")


def _held_out(diagnostics: dict[str, Any]) -> dict[str, Any] | None:
    lead, length_lead = np.array(diagnostics["lead"]), np.array(diagnostics["length_lead"], float)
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


def _doubtful(run: PathLike, diagnostics: dict[str, Any], is_out_of_date: bool) -> list[dict[str, Any]]:
    with Ledger(run) as ledger:
        entries, pairs = {entry.number: entry for entry in ledger.entries()}, ledger.pairs()
        corrected = {change.query for change in ledger.corrections()} if is_out_of_date else set()
    labels = []
    for item in diagnostics["doubtful"]:
        entry = entries[item["query"]]
        if entry.number in corrected:
            continue
        pair = pairs[entry.pair_id]
        texts = shown_texts(pair)
        preferred, other = texts[:0:-1] if (entry.preference or 0) > 0.5 else texts[1:]
        labels.append(item | {"entry": entry, "prompt": texts[0], "preferred": preferred, "other": other})
    return labels
