"""Replays of one labelled file that show what each part of the method would add."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from dal_trl.design.arrays import Array, host
from dal_trl.errors import InputError
from dal_trl.evaluation.metrics import hits
from dal_trl.evaluation.replay import PLAIN, Comparison, Trial, compare, majority_labels, replay, trial_of
from dal_trl.evaluation.vote_table import VoteTable
from dal_trl.teachers.base import Teacher

STAGES = 8
READ_OUT, SELECTION = "read-out", "selection"


@dataclass
class Replays:
    """`trusted` [m] is None where nobody is. Where anyone is, the truth is theirs: the reward is to follow them."""

    table: VoteTable
    teachers: Sequence[Teacher]
    trusted: Array | None
    seeds: Sequence[int]
    query_size: int
    label_budget: int | None
    cost_budget: float | None

    def __post_init__(self) -> None:
        self._cost, capacity = np.array([one.cost for one in self.teachers]), [one.capacity for one in self.teachers]
        self._known = [teacher.rationality_in(self.table.category_names) for teacher in self.teachers]
        self._terms: dict[str, Any] = {"cost": self._cost, "capacity": capacity}
        if self.trusted is not None:
            self._terms |= {"trusted": self.trusted, "style": self.table.style}
            self.table = replace(self.table, truth=np.nan_to_num(self.table.majority(self.trusted), nan=0.5))

    @property
    def longer_wins(self) -> float:
        lead = self.table.truth - 0.5
        return float(hits((self.table.style[:, 0] * lead)[np.abs(lead) > 0]).mean())

    def of_reward(self, z: Tensor, at_trls_readout: Tensor | None, strategies: Sequence[str]) -> Comparison:
        """Plain training is what TRL does: its read-out, and random pairs, labelled by the trusted if any."""
        first = trial_of(self.table, z, self.seeds[0], **self._terms)
        if (self.label_budget or 0) > (most := first.settings["available"].sum()):
            raise InputError(f"--label_budget is {self.label_budget}, but a split leaves {most} labels. Lower it.")
        budgets, alone = self._budgets(max(1, min(800, len(first.z) // 2))), {}
        if self.trusted is not None and not self.trusted.all():
            capacity = [
                own if is_trusted else 0 for own, is_trusted in zip(self._terms["capacity"], self.trusted, strict=True)
            ]
            alone = {"capacity": capacity}

        def run(features: Tensor, arms: dict[str, Any]) -> dict[str, Array]:
            def make_trial(seed: int) -> Trial:
                return trial_of(self.table, features, seed, **self._terms)

            options = {"query_size": self.query_size, "by_cost": bool(self.cost_budget)}
            return compare(make_trial, arms, budgets, self.seeds, **options).accuracy

        plain = {**PLAIN, **alone}
        arms = {"plain" if at_trls_readout is None else READ_OUT: plain}
        arms |= {SELECTION: {**alone, "rationality": self._known}} if alone else {}
        arms |= {name: {"strategy": name, "rationality": self._known} for name in strategies}
        baseline = {} if at_trls_readout is None else run(at_trls_readout, {"plain": plain})
        return Comparison(budgets, baseline | run(z, arms))

    def of_labels(self, z: Tensor) -> Comparison:
        """The share of the pool that is rightly labelled. Plain is the judges' majority, and the trusted at random."""
        table, answers = self.table, self.table.answers
        lead, trusted = table.truth - 0.5, np.zeros(len(self._cost), bool) if self.trusted is None else self.trusted
        cost = self._cost if self.cost_budget else np.ones(len(self._cost))
        budgets, settings = (
            self._budgets(len(z)),
            self._terms | {"categories": table.categories, "rationality": self._known},
        )
        curves: dict[str, list[list[float]]] = {"plain": [], "trusted on the splits": [], "dual": []}
        for seed in self.seeds:
            for name, on_splits in (("plain", False), ("trusted on the splits", True)):
                found = (
                    majority_labels(answers, cost, trusted, spend, np.random.default_rng(seed), on_splits)
                    for spend in budgets
                )
                curves[name].append([hits((one - 0.5) * lead)[np.abs(lead) > 0].mean() for one in found])
            stages = replay(
                Trial(z, answers, z[:0], settings),
                {"goal": "labels"},
                budgets,
                seed,
                self.query_size,
                bool(self.cost_budget),
            )
            curves["dual"].append(
                [hits((host(one.verdicts()) - 0.5) * lead)[np.abs(lead) > 0].mean() for one in stages]
            )
        return Comparison(budgets, {name: np.array(rows) for name, rows in curves.items()})

    def _budgets(self, default: int) -> list[float]:
        stages = [
            (self.cost_budget or self.label_budget or default) * stage / STAGES for stage in range(1, STAGES + 1)
        ]
        return stages if self.cost_budget else sorted({math.ceil(stage) for stage in stages})


def what_each_adds(comparison: Comparison, arm: str) -> dict[str, tuple[float, float]]:
    """At the full budget, step by step from plain training to `arm`: each step's gain and its standard error."""
    chain = [name for name in ("plain", READ_OUT, SELECTION) if name in comparison.accuracy]
    names = [*chain[1:], "judges" if SELECTION in chain else SELECTION]
    steps = (
        Comparison(comparison.budgets, {n: comparison.accuracy[n] for n in both}).gain(both[1])
        for both in zip(chain, [*chain[1:], arm], strict=True)
    )
    return {name: (float(gain[-1]), float(error[-1])) for name, (gain, error) in zip(names, steps, strict=True)}
