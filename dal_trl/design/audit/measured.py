"""The share of wrong labels, from trusted labels on pairs that were drawn with equal chances.

The model gives each label a probability p of being wrong. The sample says how far off those are:

    errors = sum over the unchecked of p + sum over strata h of |unchecked in h| mean over the sample in h of (e - p)

e is 1 where the trusted overruled the label. Strata are by p, since the unchecked pairs are the surer ones.
This is prediction-powered inference (Angelopoulos et al. 2023), with Wilson's interval on the effective sample.

A stratum with few sampled pairs is filled up, so that no one answer carries it. For the estimate, the missing pairs
are taken to agree with the model. The interval also covers the case that they are like the rest of the sample.
"""

import math
from typing import Any

import numpy as np

from dal_trl.design.arrays import Array

# A 90% interval reaches this many standard errors to each side.
Z_90 = 1.6449
# With fewer random pairs than this, no error is given.
FEWEST_DRAWN = 5
# Strata end at these quantiles of the unchecked pairs' error probability.
STRATUM_QUANTILES = (0.5, 0.95)
# A stratum is filled up to this many pairs.
FULL_STRATUM = 15


class Share(dict[str, Any]):
    """`value`, with `low` and `high` of a 90% interval, and the `labels` that it rests on. Keys are attributes too."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


def wilson(value: float, sample_size: float, labels: int) -> Share:
    """Wilson's score interval for a share. `sample_size` is the effective one, and may be less than `labels`."""
    shrinkage = Z_90**2 / sample_size
    centre = (value + shrinkage / 2) / (1 + shrinkage)
    half_width = math.sqrt(shrinkage * value * (1 - value) + shrinkage**2 / 4) / (1 + shrinkage)
    low = min(max(centre - half_width, 0.0), value)
    high = max(min(centre + half_width, 1.0), value)
    return Share(value=value, low=low, high=high, labels=labels)


def measured_error(
    unchecked: Array, sampled: Array, is_wrong: Array, rows: int, copies: Array | None = None, known_wrong: float = 0.0
) -> Share | None:
    """The share of wrong labels among all `rows` that have one.

    Args:
        unchecked: p for each row that no trusted teacher has seen.
        sampled, is_wrong: p and e for each pair of the sample, by a model that had not seen its label.
        copies: how many rows each pair of the sample stands for.
        known_wrong: how many checked rows have a label that goes against the trusted answer.
    """

    def of_all_rows(share_of_unchecked: float) -> float:
        return (share_of_unchecked * len(unchecked) + known_wrong) / max(rows, 1)

    if not len(unchecked):
        return Share(value=of_all_rows(0), low=of_all_rows(0), high=of_all_rows(0), labels=len(sampled))
    if len(sampled) < FEWEST_DRAWN:
        return None
    within_strata, across_strata = _weights(unchecked, sampled, np.ones(len(sampled)) if copies is None else copies)
    all_weights = within_strata + across_strata
    # Kish's effective sample size, made smaller for the chance in the unchecked rows themselves.
    sample_size = 1 / (float(all_weights @ all_weights) + 1 / len(unchecked))

    def interval(weights: Array) -> Share:
        value = unchecked.mean() + weights @ (is_wrong - sampled)
        return wilson(float(np.clip(value, 0, 1)), sample_size, len(sampled))

    steady = interval(within_strata)
    from_sample_alone = interval(all_weights)
    return Share(
        value=of_all_rows(steady.value),
        low=of_all_rows(min(steady.low, from_sample_alone.low)),
        high=of_all_rows(max(steady.high, from_sample_alone.high)),
        labels=len(sampled),
    )


def _weights(unchecked: Array, sampled: Array, copies: Array) -> tuple[Array, Array]:
    """Each sampled pair's weight for its own stratum, and for the pairs that fill up the strata. They add up to 1."""
    edges = np.quantile(unchecked, STRATUM_QUANTILES)
    strata = len(edges) + 1
    stratum_share = np.bincount(np.searchsorted(edges, unchecked), minlength=strata) / len(unchecked)
    stratum = np.searchsorted(edges, sampled)
    relative_copies = copies / copies.mean()
    drawn = np.bincount(stratum, relative_copies, strata)
    filled = np.maximum(drawn, FULL_STRATUM)
    missing_share = stratum_share @ (1 - drawn / filled)
    return relative_copies * (stratum_share / filled)[stratum], relative_copies * missing_share / len(sampled)
