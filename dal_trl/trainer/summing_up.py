"""What a trainer adds to its run's summary: the model, and how accurate it is."""

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from dal_trl.design.arrays import host
from dal_trl.design.head.posterior import Posterior
from dal_trl.evaluation.accuracy import (
    FEWEST_LABELS,
    agreement,
    cross_validated_leads,
    fair_labels,
)
from dal_trl.evaluation.own_figures import signal_figures
from dal_trl.models.head import model_facts
from dal_trl.report.results import ModelResult, TrainingResult
from dal_trl.report.summary import sum_up
from dal_trl.signals.columns import SignalColumns
from dal_trl.trainer.rounds import Rounds
from dal_trl.trainer.run_data import RunData


def sum_up_training(
    rounds: Rounds, data: RunData, posterior: Posterior, log: list[dict[str, Any]], waiting_for: Collection[str]
) -> dict[str, Any]:
    """Every rank calls it, and gets the summary."""
    held_out = data.held_out
    training = TrainingResult(
        **rounds.measure(),  # type: ignore[arg-type]
        **_own_accuracy(rounds, data),
        length_baseline_accuracy=held_out.length_baseline,
        eval_pairs=int(held_out.is_unseen.sum()),
        eval_prompts=held_out.prompt_count,
        eval_dropped_for_length=held_out.dropped,
        eval_pairs_with_a_pool_prompt=data.seen_prompts,
        eval_pairs_trained_on=int((~held_out.is_unseen).sum()),
        dropped_for_length=data.pool.dropped,
        pairs_tokenised_alike=len(data.alike),
        rounds=[line for line in log if "log_det" in line],
        lead=np.round(held_out.lead.astype(float), 5).tolist(),
        length_lead=held_out.length_lead.tolist(),
        over_length_se=held_out.error_over_length(),
        recent_gain=held_out.recent_gain(),
    )
    signals = None
    if stored := posterior.metadata.get("signals"):
        alone = partial(_accuracy_under, rounds, data)
        signals = signal_figures(rounds.run.learner, posterior, SignalColumns(**stored["columns"]), alone)
    model = ModelResult(**model_facts(rounds.link.model), signals=signals)
    return sum_up(rounds.run, "waiting" if waiting_for else "finished", model=model, training=training)


def _own_accuracy(rounds: Rounds, data: RunData) -> dict[str, Any]:
    """From the held-out set if there is one, and else from the trusted labels on random pairs."""
    run, link, learner, held_out = rounds.run, rounds.link, rounds.run.learner, data.held_out
    fair, prompts_of = fair_labels(learner), link.prompts_of
    found: dict[str, Any] = {"accuracy_estimate": None, "length_baseline_estimate": None, "gain_from_doubling": None}
    if not learner.num_labels:
        return found
    found["gain_from_doubling"] = learner.findings.gain_from_doubling() if link.is_frozen else None
    if held_out.is_unseen.any():
        return found | {"accuracy_estimate": held_out.agreement_of(link.theta)}
    if not link.is_frozen:
        fair = fair[run.chooser.are_set_aside(fair.pairs)]
    if len(fair) >= FEWEST_LABELS:
        leads = cross_validated_leads(learner, fair.pairs, prompts_of) if link.is_frozen else link.leads(fair.pairs)
        longer = learner.findings.style(fair.pairs)[:, 0]
        for name, values in (("accuracy_estimate", leads), ("length_baseline_estimate", longer)):
            found[name] = agreement(values, fair.y, prompts_of(fair.pairs), values is leads and link.is_frozen)
    return found


def _accuracy_under(rounds: Rounds, data: RunData, theta: Tensor) -> dict[str, Any] | None:
    """For coefficients that were not fitted to the labels."""
    if data.held_out.is_unseen.any():
        return data.held_out.agreement_of(theta)
    fair = fair_labels(rounds.run.learner)
    leads = rounds.run.learner.findings.z(fair.pairs) @ host(theta)
    return agreement(leads, fair.y, rounds.link.prompts_of(fair.pairs))
