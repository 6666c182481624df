"""The model and the learner, kept in step: features go one way, and the solved head the other."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from dal_trl.design.head.posterior import Posterior
from dal_trl.features.head import head_weight, set_head
from dal_trl.features.pool_features import PoolFeatures
from dal_trl.features.tokenised import TokenisedPairs
from dal_trl.labelling.loop import LabellingLoop


class ModelLink:
    """`is_frozen` says that the backbone does not train, so that its features hold for the whole run."""

    def __init__(
        self, model: Any, features: PoolFeatures, pool: TokenisedPairs, loop: LabellingLoop, is_frozen: bool
    ) -> None:
        self.model, self.features, self.is_frozen = model, features, is_frozen
        self._pool, self._loop = pool, loop
        self._refreshed_at = (0, 0)  # the round and the labels at the last refresh
        self._sums: dict[int, Tensor] = {}

    def start(self, starting_head: Tensor | None) -> None:
        z, self._reference = self.features.differences(self._pool.texts, cached=True)
        self._scale = self.features.scale(z)
        self._loop.start(z, starting_head, self._scale)

    def solve_head(self, centring: float | None) -> None:
        learner = self._loop.learner
        theta = learner.theta
        if centring and learner.num_labels:
            places = self._loop.labelled_places
            new = sorted(set(places) - self._sums.keys())
            self._sums |= dict(zip(new, self.features.sums([self._pool.sides(place) for place in new]), strict=True))
            theta = learner.centred_theta(torch.stack([self._sums[place] for place in places]), centring)
        set_head(self.model, theta)

    def refresh_if_due(self, every: int | None) -> None:
        """New features for the pool: every so many rounds, or else when the labels have doubled."""
        loop, (last_round, last_labels) = self._loop, self._refreshed_at
        if loop.tallies.round - last_round >= every if every else len(loop.labels) >= max(2 * last_labels, 1):
            z = self.features.differences(self._pool.texts, cached=False)[0]
            loop.set_features(z)
            self._refreshed_at = loop.tallies.round, len(loop.labels)

    def posterior(self) -> Posterior:
        """At the model's present head, on its present features."""
        learner, reference = self._loop.learner, self._reference
        if not self.is_frozen and learner.num_labels:
            z, reference = self.features.differences(
                [self._pool.sides(place) for place in self._loop.labelled_places], cached=False
            )
            learner = learner.refitted(z, self._scale)
        return replace(learner.posterior_at(head_weight(self.model)), reference=reference)
