"""What a run writes about itself: `summary.json`, and the details that only the report needs."""

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import expit

from dal_trl import __version__
from dal_trl.design.arrays import Array
from dal_trl.labelling.loop import Campaign
from dal_trl.ledger.views import tally
from dal_trl.report.run_files import FORMAT_VERSION

if TYPE_CHECKING:
    from dal_trl.trainer.trainer import ActiveRewardTrainer

DOUBTFUL_LABELS = 20


def summarise(trainer: "ActiveRewardTrainer", campaign: Campaign, figures: dict[str, float]) -> dict[str, Any]:
    args = trainer.args
    return {
        "format_version": FORMAT_VERSION,
        "dal_trl_version": __version__,
        "status": "waiting" if trainer.waiting_for else "finished",
        "model": trainer.model.config.name_or_path,
        **{name: getattr(args, name) for name in ("tune", "strategy", "seed", "label_budget", "cost_budget")},
        "labels": len(campaign.labels),
        "labels_bought": campaign.bought,
        "spend": campaign.spend,
        "eval_accuracy": None,
        "eval_log_loss": None,
        **figures,
        "length_baseline_accuracy": trainer.held_out.length_baseline,
        "pool_pairs": len(trainer.records),
        "eval_pairs": len(trainer.held_out.length_lead),
        "dropped_for_length": trainer.dropped_for_length,
        "eval_dropped_for_length": trainer.eval_dropped_for_length,
        "prior_precision": campaign.learner.prior_precision,
        "teachers": _teachers(campaign),
        "clusters": trainer.clusters,
        "rounds": [line for line in trainer.state.log_history if "log_det" in line],
    }


def diagnose(trainer: "ActiveRewardTrainer", campaign: Campaign) -> dict[str, Any]:
    """Held-out leads, and the labels that a head fitted without their pair finds least likely."""
    mean, variance = campaign.learner.out_of_sample_margins()
    y = np.array([label.preference for label in campaign.labels], float)
    b_wins = expit(mean / np.sqrt(1 + np.pi / 8 * variance))
    agreement = y * b_wins + (1 - y) * (1 - b_wins)
    doubtful = [place for place in np.argsort(agreement)[:DOUBTFUL_LABELS] if agreement[place] < 0.5]
    return {
        "format_version": FORMAT_VERSION,
        "lead": _rounded(trainer.held_out.lead),
        "length_lead": trainer.held_out.length_lead.tolist(),
        "recent_gain": trainer.held_out.recent_gain(),
        "doubtful": [{"query": campaign.labels[i].number, "agreement": float(agreement[i])} for i in doubtful],
    }


def _teachers(campaign: Campaign) -> dict[str, Any]:
    learner, seating = campaign.learner, campaign.seating
    totals = campaign.at_desk(lambda desk: tally(desk.ledger))
    pairs = (seating.pair(seating.place[label.pair_id]) for label in campaign.labels)
    counts = Counter((label.answered_by, pair.category) for label, pair in zip(campaign.labels, pairs, strict=True))
    tables = [_rounded(table.cpu().numpy()) for table in (learner.rationality, *learner.rationality_interval())]
    return {
        name: {
            "kind": seating.teachers[seat].kind if seat < len(seating.teachers) else "recorded",
            "labels": sum(counts[name, category] for category in seating.categories),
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
                for column, category in enumerate(seating.categories)
            },
        }
        for seat, name in enumerate(seating.names)
    }


def _rounded(values: Array) -> list[Any]:
    return np.round(values.astype(float), 5).tolist()
