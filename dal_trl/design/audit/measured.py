"""The share of wrong labels, from trusted labels on pairs that were drawn with equal chances.

The model's doubt d is each label's chance of being wrong, by its own account. The sample says how far off that is:

    errors = sum over the unchecked of d + sum over strata h of |unchecked in h| mean over the sample in h of (e - d)

e is 1 where the trusted overruled the label. Strata are by doubt, since the unchecked pairs are the surer ones.
This is prediction-powered inference (Angelopoulos et al. 2023), with Wilson's interval on the effective sample.

A stratum with few sampled pairs is filled up, so that no one answer carries it. For the estimate, the missing pairs
are taken to agree with the model. The interval also covers the case that they are like the rest of the sample.
"""

import math
from typing import Any

import numpy as np

from dal_trl.design.arrays import Array

REACH_90, FEWEST_DRAWN = 1.6449, 5
# Strata end at these quantiles of the unchecked pairs' doubt.
STRATA = 0.5, 0.95
# A stratum is filled up to this many pairs.
FULL_STRATUM = 15


class Share(dict[str, Any]):
    """`value`, with `low` and `high` of a 90% interval, and the `labels` that it rests on. Keys are attributes too."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


def wilson(value: float, count: float, labels: int, scale: float = 1.0) -> Share:
    weight = REACH_90**2 / count
    centre, reach = value + weight / 2, math.sqrt(weight * value * (1 - value) + weight**2 / 4)
    low, high = (min(max((centre + side * reach) / (1 + weight), 0.0), 1.0) for side in (-1, 1))
    return Share(value=scale * value, low=scale * min(low, value), high=scale * max(high, value), labels=labels)


def measured_error(
    unchecked: Array, doubt: Array, is_wrong: Array, size: int, copies: Array | None = None, known_wrong: float = 0.0
) -> Share | None:
    """`unchecked` is the doubt of each row that no trusted teacher has seen. `doubt` and `is_wrong` are the sample's,
    by a model that had not seen its labels, and `copies` says how many rows each of its pairs stands for.

    `size` rows have a label, and `known_wrong` of the checked ones go against the trusted answer.
    """
    size = max(size, 1)
    if not len(unchecked):
        return Share(value=known_wrong / size, low=known_wrong / size, high=known_wrong / size, labels=len(doubt))
    if len(doubt) < FEWEST_DRAWN:
        return None
    copies = np.ones(len(doubt)) if copies is None else copies / copies.mean()
    edges = np.quantile(unchecked, STRATA)
    stratum = np.searchsorted(edges, doubt)
    drawn = np.bincount(stratum, copies, len(edges) + 1)
    share = np.bincount(np.searchsorted(edges, unchecked), minlength=len(edges) + 1) / len(unchecked)
    filled = np.maximum(drawn, FULL_STRATUM)
    own_weights = copies * (share / filled)[stratum]
    weights = own_weights + copies * (share @ (1 - drawn / filled)) / len(doubt)
    effective = 1 / (float(weights @ weights) + 1 / len(unchecked))
    steady, from_sample = (
        wilson(float(np.clip(unchecked.mean() + one @ (is_wrong - doubt), 0, 1)), effective, len(doubt))
        for one in (own_weights, weights)
    )
    ends = {"value": steady.value, "low": min(steady.low, from_sample.low), "high": max(steady.high, from_sample.high)}
    return Share({name: (end * len(unchecked) + known_wrong) / size for name, end in ends.items()}, labels=len(doubt))
