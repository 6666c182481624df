"""The model and the learner, kept in step: features go one way, and the solved head the other."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dal_trl.design.arrays import Array, host
from dal_trl.design.head.posterior import Posterior
from dal_trl.features.pool_features import PoolFeatures
from dal_trl.features.tokenised import TokenisedPairs
from dal_trl.labelling.choosing.random_order import prompt_key
from dal_trl.labelling.run import Run
from dal_trl.models.head import head_weight, set_head
from dal_trl.signals.columns import SignalColumns


class ModelLink:
    """`is_frozen` says that the backbone does not train, so that its features hold for the whole run.

    `signal_weights` are the reward's coordinates past the model's own head.
    """

    def __init__(self, model: Any, features: PoolFeatures, pool: TokenisedPairs, run: Run, is_frozen: bool) -> None:
        self.model = model
        self.features = features
        self.is_frozen = is_frozen
        self.sides = pool.sides
        self._pool = pool
        self._run = run
        features.report_to(run.buyer.show_features)
        self.signal_weights = torch.empty(0, dtype=torch.float64, device="cpu")
        self._width = 0  # of the model's own head
        self._reference: Tensor | None = None
        self._scale: Array | None = None
        self._round_at_refresh = 0
        self._labels_at_refresh = 0
        self._sums: dict[int, Tensor] = {}
        self._prompt_of_row = cache(lambda row: prompt_key(pool.records[row]))

    def start(self, starting_head: Tensor | None, signals: SignalColumns | None, is_untrained: bool) -> None:
        z, self._reference = self.features.differences(self._pool.texts, cached=is_untrained)
        self._scale = self.features.scale(z)
        self._width = len(head_weight(self.model))
        if signals and starting_head is not None:
            starting_head = torch.nn.functional.pad(starting_head, (0, signals.width))
        self._run.start(z, starting_head, self._scale, signals.kinds(self._width) if signals else None)
        self.take_signal_weights()

    @property
    def theta(self) -> Tensor:
        """The reward as it stands, in float64 on the CPU."""
        return torch.cat([head_weight(self.model), self.signal_weights])

    def take_signal_weights(self) -> None:
        self.signal_weights = self._run.learner.theta[self._width :].cpu().double()

    def signal_leads(self, places: Sequence[int]) -> Array:
        """What the signals add to b's lead in each pair."""
        if not len(self.signal_weights) or not len(places):
            return np.zeros(len(places))
        scores = np.array([[side.signals for side in self._pool.sides(place)] for place in places])
        return (scores[:, 1] - scores[:, 0]) @ self.signal_weights.numpy()

    def prompts_of(self, places: Array) -> Array:
        return np.array(list(map(self._prompt_of_row, self._pool.records.numbers.located(places)[0].tolist())), str)

    def leads(self, places: Array) -> Array:
        """b's lead in each pair, under the model as it is now."""
        z = self.features.differences([self._pool.sides(place) for place in places.tolist()], cached=self.is_frozen)[0]
        return np.concatenate(self._run.group.gather(host(z.cpu().double() @ self.theta)))

    def solve_head(self, centring: float | None) -> None:
        learner = self._run.learner
        theta = learner.theta
        if centring and learner.num_labels:
            learner.catch_up()
            places = learner.labels.pairs.tolist()
            new = sorted(set(places) - self._sums.keys())
            self._sums |= dict(zip(new, self.features.sums([self._pool.sides(place) for place in new]), strict=True))
            theta = learner.centred_theta(torch.stack([self._sums[place] for place in places]), centring)
        set_head(self.model, theta[: self._width])
        self.signal_weights = theta[self._width :].cpu().double()

    def refresh_if_due(self, every: int | None) -> None:
        """New features for the pool: every so many rounds, or else when the labels have doubled."""
        run = self._run
        if every:
            is_due = run.tallies.round - self._round_at_refresh >= every
        else:
            is_due = len(run.labels) >= max(2 * self._labels_at_refresh, 1)
        if is_due:
            z = self.features.differences(self._pool.texts, cached=False)[0]
            run.set_features(z)
            self._round_at_refresh = run.tallies.round
            self._labels_at_refresh = len(run.labels)

    def posterior(self) -> Posterior:
        """At the model's present head, on its present features."""
        learner = self._run.learner
        reference = self._reference
        if not self.is_frozen and learner.num_labels:
            z, reference = self.features.differences(
                [self._pool.sides(place) for place in learner.labelled_pairs.tolist()], cached=False
            )
            learner = learner.refitted(z, self._scale)
        return replace(learner.posterior_at(self.theta), reference=reference)
