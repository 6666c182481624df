"""What a run writes about itself: `summary.json`, and the details that only the report needs."""

from collections import Counter
from dataclasses import asdict
from typing import Any

import numpy as np
from scipy.special import expit

from dal_trl import __version__
from dal_trl.design.arrays import Array
from dal_trl.evaluation.held_out import HeldOut
from dal_trl.features.head import head_weight
from dal_trl.features.readout import Readout
from dal_trl.labelling.loop import LabellingLoop
from dal_trl.ledger.views import tally
from dal_trl.report.run_files import FORMAT_VERSION

DOUBTFUL_LABELS = 20


def summarise(loop: LabellingLoop, held_out: HeldOut, model: Any, facts: dict[str, Any]) -> dict[str, Any]:
    """`facts` are what only the trainer knows: its settings, status, counts and log."""
    return {
        "format_version": FORMAT_VERSION,
        "dal_trl_version": __version__,
        "model": model.config.name_or_path,
        "readout": _readout(model),
        "labels": len(loop.labels),
        "labels_bought": loop.bought,
        "spend": loop.spend,
        "eval_accuracy": None,
        "eval_log_loss": None,
        "length_baseline_accuracy": held_out.length_baseline,
        "eval_pairs": len(held_out.records),
        "eval_dropped_for_length": held_out.dropped,
        "prior_precision": loop.learner.prior_precision,
        "teachers": _teachers(loop),
        **facts,
    }


def diagnose(loop: LabellingLoop, held_out: HeldOut) -> dict[str, Any]:
    """Held-out leads, and the labels that a head fitted without their pair finds least likely."""
    mean, variance = loop.learner.out_of_sample_margins()
    y = np.array([label.preference for label in loop.labels], float)
    b_wins = expit(mean / np.sqrt(1 + np.pi / 8 * variance))
    agreement = y * b_wins + (1 - y) * (1 - b_wins)
    doubtful = [place for place in np.argsort(agreement)[:DOUBTFUL_LABELS] if agreement[place] < 0.5]
    return {
        "format_version": FORMAT_VERSION,
        "lead": _rounded(held_out.lead),
        "length_lead": held_out.length_lead.tolist(),
        "recent_gain": held_out.recent_gain(),
        "doubtful": [{"query": loop.labels[i].number, "agreement": float(agreement[i])} for i in doubtful],
    }


def _readout(model: Any) -> dict[str, Any]:
    """`length_coefficient` multiplies log(characters + 20); doubling a long response adds 0.69 times as much."""
    readout = Readout.of(model.config)
    return asdict(readout) | {"length_coefficient": float(head_weight(model)[-1]) if readout.length_term else None}


def _teachers(loop: LabellingLoop) -> dict[str, Any]:
    learner, index = loop.learner, loop.index
    totals = loop.on_dispatcher(lambda dispatcher: tally(dispatcher.ledger))
    pairs = (index.pair(index.place[label.pair_id]) for label in loop.labels)
    counts = Counter((label.answered_by, pair.category) for label, pair in zip(loop.labels, pairs, strict=True))
    tables = [_rounded(table.cpu().numpy()) for table in (learner.rationality, *learner.rationality_interval())]
    return {
        name: {
            "kind": index.teachers[seat].kind if seat < len(index.teachers) else "recorded",
            "labels": sum(counts[name, category] for category in index.categories),
            "spent": totals.get(name, {}).get("spent", 0.0),
            "flag": learner.flagged_teachers.get(seat),
            "categories": {
                category or "all": {
                    "labels": counts[name, category],
                    **{
                        key: table[seat][column]
                        for key, table in zip(("rationality", "low", "high"), tables, strict=True)
                    },
                }
                for column, category in enumerate(index.categories)
            },
        }
        for seat, name in enumerate(index.names)
    }


def _rounded(values: Array) -> list[Any]:
    return np.round(values.astype(float), 5).tolist()
