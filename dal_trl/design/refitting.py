"""What a trainer needs of a learner: targets for a backbone, new features, and heads from other rows."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from dal_trl.design.arrays import Array, looked_up
from dal_trl.design.group import Group
from dal_trl.design.head.newton import fit_map
from dal_trl.design.labels import Labels
from dal_trl.design.responses import pool_of
from dal_trl.design.results import Results
from dal_trl.errors import InputError


class Refitting(Results):
    """A part of `DualActiveLearner`."""

    def set_features(self, z: Any, feature_scale: Any = None) -> None:
        """Go on with new features of the same pairs, from a backbone that has been trained on the labels.

        Those labels are no longer out of sample, so their margins stay as they were for rating teachers.
        """
        pool = pool_of(z, self._pool.group, feature_scale)
        if pool.size != len(self.categories):
            raise InputError(f"`z` has {pool.size} rows, but the pool has {len(self.categories)} pairs.")
        self.catch_up()
        with self._full_precision():
            self.model.move_to(pool)
        self._pool, self._posterior = pool, None

    def refitted(self, z: Any, feature_scale: Any = None) -> Self:
        """A learner of these labels alone, on other features: `z` has a row for each of `labelled_pairs`."""
        return self._of_labels(self.labels, self.labelled_pairs, z, feature_scale, self._pool.group, None)

    def theta_from(self, kept: Array, kept_gold: Array | None = None) -> Tensor:
        """The head that the labels marked in `kept` would give by themselves, in float64.

        `kept_gold` marks those of `gold_pairs` that it may use; by default, all but the pairs that are left out.
        """
        labels, pool = self.labels[kept], self._pool
        if kept_gold is None:
            kept_gold = ~np.isin(self.gold_pairs, np.setdiff1d(self.labels.pairs, labels.pairs))
        pairs = np.union1d(labels.pairs, self.gold_pairs[kept_gold])
        z = pool.rows(pairs, torch.float64) * pool.units
        return self._of_labels(labels, pairs, z, pool.units / pool.scale, Group(), self.prior_mean).theta

    def _of_labels(
        self, labels: Labels, pairs: Array, z: Any, feature_scale: Any, group: Group, prior_mean: Array | None
    ) -> Self:
        gold, setting = self.setting.gold, self.setting
        table = np.where(self.trusted[:, None], self.model.belief.mean, setting.known)
        kind: Any = type(self)
        learner = kind(
            z,
            self.categories[pairs],
            np.abs(table),
            prior_precision=setting.prior_precision or "auto",
            gold=looked_up(pairs, gold.pairs, gold.y),
            group=group,
            feature_scale=feature_scale,
            trusted=self.trusted if self.trusted.any() or np.isin(pairs, gold.pairs).any() else None,
            style=setting.style(pairs),
            signal_columns=setting.kinds,
            prior_mean=prior_mean,
        )
        y = np.where(table.ravel()[setting.cells(labels)] < 0, 1 - labels.y, labels.y)
        margin = labels.offset / np.where(labels.y == 0.5, 1, 2 * labels.y - 1)
        learner.update(np.searchsorted(pairs, labels.pairs), labels.teachers, y, margin=margin, weight=labels.weight)
        return learner

    def training_targets(self) -> tuple[Array, Array, Array]:
        """y, beta and weight of each label, for training a backbone by gradient.

        A judge's label gives way to the verdict on its pair, so the backbone learns what it sees, less its lean.
        """
        labels, y, beta = self.labels, self.labels.y.copy(), self.label_rationality
        weight, is_judged = labels.weight.copy(), ~self.trusted[labels.teachers]
        if is_judged.any():
            _, pair, votes = np.unique(labels.pairs[is_judged], return_inverse=True, return_counts=True)
            y[is_judged], beta[is_judged] = self.verdicts_on(labels.pairs[is_judged]), self.setting.typical
            weight[is_judged] /= votes[pair]
        return y, beta, weight

    def centred_theta(self, sums: Tensor, coefficient: float) -> Tensor:
        """The head under TRL's `center_rewards_coefficient`; `sums` [labels, d] is phi(a) + phi(b) for each label."""
        head, units = self.model.head, self._pool.units
        rows = torch.cat([head.likelihood.rows.double(), sums.to(units) / units])
        likelihood = replace(head.likelihood, rows=rows, centring=coefficient)
        return fit_map(likelihood, head.prior.to(torch.float64), head.theta.double()) / units
