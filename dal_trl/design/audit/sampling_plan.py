"""How much of a frozen pool to check, so that at most A errors are left with 95% confidence.

The rows are in order, from the surest label to the least sure. Each is drawn with the probability f, and the trusted
teachers check those that are. The labels stand up to the r-th error among the drawn, and the trusted label all rows
after it. This is inverse binomial sampling.

The errors that are left are those that were not drawn before the r-th that was. That number is at most negative
binomial (r, f), wherever the errors lie. So every r and f with P(NB(r, f) > A) = 4.5% will do, and the model only
chooses the cheapest among them.

If A turns out to be smaller than was planned for, the labels stand only up to an earlier error. The other 0.5% of the
risk is split among those earlier stops, so that all of their bounds hold at once (Bonferroni's correction).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, ndtri
from scipy.stats import nbinom

from dal_trl.design.arrays import Array

CONFIDENCE = 0.95
# The part of the risk that is kept for stopping at an earlier error than the planned one.
FALLBACK_RISK = 0.005
# A plan allows for the errors being off by this much in their log, and for this share of them lying anywhere.
MISCALIBRATION = 0.3
BLIND_SHARE = 0.3
# So many values of r are tried, up to this many times A.
CANDIDATES = 60
MOST_STOPS_PER_ALLOWED = 3
# Equally likely points of a standard normal.
_NORMAL_POINTS = ndtri((np.arange(15) + 0.5) / 15)


@dataclass(frozen=True)
class SamplingPlan:
    """
    Attributes:
        rate: f.
        bounds: for k from 0 to r, the most errors that are left if the labels stand up to the k-th that is found.
        expected_labels: how many trusted labels it should take.
    """

    rate: float
    bounds: Array
    expected_labels: float

    def stopping_error(self, allowed: int) -> int:
        """The last error that the labels may stand up to, if only that many may be left."""
        return int(np.flatnonzero(self.bounds <= allowed)[-1])


def cheapest_plan(error_probabilities: Array, allowed: int) -> SamplingPlan:
    """For rows with these probabilities of being wrong, the surest first. `allowed` is A."""
    if len(error_probabilities) <= allowed:
        return SamplingPlan(rate=0.0, bounds=np.array([0, len(error_probabilities)]), expected_labels=0.0)
    stops = np.unique(np.geomspace(1, MOST_STOPS_PER_ALLOWED * (allowed + 1), CANDIDATES).round())
    # P(NB(r, f) <= A) is the regularised incomplete beta function I_f(r, A + 1).
    rates = betaincinv(stops, allowed + 1, CONFIDENCE + FALLBACK_RISK)
    labels = _expected_labels(error_probabilities, stops, rates)
    best = int(labels.argmin())
    earlier_stops = np.arange(1, stops[best])
    earlier_bounds = nbinom.isf(FALLBACK_RISK / max(len(earlier_stops), 1), earlier_stops, rates[best])
    bounds = np.r_[0, earlier_bounds.clip(max=allowed), allowed]
    return SamplingPlan(float(rates[best]), bounds, float(labels[best]))


def _expected_labels(error_probabilities: Array, stops: Array, rates: Array) -> Array:
    """For each r and f. The r-th drawn error comes after about r / f errors, give or take luck and miscalibration."""
    log_std = np.hypot(stops**-0.5, MISCALIBRATION)
    errors_before_cut = (stops / rates)[:, None] * np.exp(log_std[:, None] * _NORMAL_POINTS)
    cautious = (1 - BLIND_SHARE) * error_probabilities + BLIND_SHARE * error_probabilities.mean()
    rows_before_cut = np.searchsorted(np.cumsum(cautious), errors_before_cut).mean(1)
    return len(error_probabilities) - (1 - rates) * rows_before_cut
