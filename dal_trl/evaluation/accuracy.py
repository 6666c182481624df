"""How good a reward is, told from a run's own trusted labels.

Chosen pairs are the hard ones, so only the pairs that were drawn at random are counted. Each is scored by a reward
that saw no label on its prompt.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dal_trl.design.arrays import Array, host
from dal_trl.design.audit.measured import wilson
from dal_trl.design.labels import Labels
from dal_trl.design.learner import DualActiveLearner
from dal_trl.evaluation.metrics import hits, mean_and_error

# Each fold is scored by a head that was fitted to the others, so the hits vary this many times as much as independent
# ones. Without it, 90% intervals covered 76% on four real sets.
FOLD_DEPENDENCE = 1.8
# An error over prompts cannot be told from fewer than these.
FEWEST_PROMPTS = 8
FEWEST_LABELS, FOLDS, FOLDS_BESIDE_JUDGES = 10, 10, 5
# A fold is fitted to at most this many pairs that only judges voted on; past it the head gains next to nothing.
MOST_JUDGED_PAIRS = 3000


def fair_labels(learner: DualActiveLearner) -> Labels:
    """The trusted labels on random pairs that name a winner."""
    labels = learner.labels
    return labels[learner.trusted[labels.teachers] & (labels.y != 0.5) & np.isin(labels.pairs, learner.random_pairs)]


def cross_validated_leads(learner: DualActiveLearner, pairs: Array, prompts_of: Callable[[Array], Array]) -> Array:
    """theta . z for `pairs`, each under a head fitted without its prompt. `prompts_of` numbers pairs' prompts."""
    labels = learner.labels
    is_judged = ~np.isin(labels.pairs, labels.pairs[learner.trusted[labels.teachers]])
    judged = np.unique(labels.pairs[is_judged])
    is_used = ~is_judged | np.isin(labels.pairs, judged[:: len(judged) // MOST_JUDGED_PAIRS + 1])
    prompts, own = prompts_of(labels.pairs), prompts_of(pairs)
    distinct, folds = (
        np.random.default_rng(0).permutation(np.unique(own)),
        FOLDS_BESIDE_JUDGES if len(judged) else FOLDS,
    )
    z, leads = learner.findings.z(pairs), np.zeros(len(pairs))
    for held in np.array_split(distinct, min(folds, len(distinct))):
        if (kept := is_used & ~np.isin(prompts, held)).any():
            theta = learner.theta_from(kept, ~np.isin(prompts_of(learner.gold_pairs), held))
            leads[np.isin(own, held)] = (z @ host(theta))[np.isin(own, held)]
    return leads


def agreement(leads: Array, y: Array, prompts: Array, cross_validated: bool = False) -> dict[str, Any] | None:
    """How often `leads` point to the winner, with Wilson's 90% interval. Pairs of one prompt count as fewer."""
    if len(y) < FEWEST_LABELS or len(np.unique(prompts)) < FEWEST_PROMPTS:
        return None
    value, error = mean_and_error(hits(leads * (y - 0.5)), prompts)
    count = min(len(y), value * (1 - value) / error**2) if error else len(np.unique(prompts))
    return dict(wilson(value, count / (FOLD_DEPENDENCE if cross_validated else 1), len(y)))
