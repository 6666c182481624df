"""Strategies replayed on answers that are already known, paired over seeds."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy import sparse, stats
from torch import Tensor
from tqdm.auto import tqdm

from dal_trl.design.arrays import Array, host
from dal_trl.design.learner import DualActiveLearner
from dal_trl.errors import InputError
from dal_trl.evaluation.metrics import hits
from dal_trl.evaluation.vote_table import VoteTable

Settings = Mapping[str, Any]
PLAIN: Settings = {"strategy": "random", "rationality": 1.0, "trusted": None}


@dataclass
class Trial:
    """One seed's pool and held-out pairs, which every strategy gets alike.

    Attributes:
        answers: [n, m], NaN where a teacher has none; or a function of (pairs, teachers) that draws them.
        held_out: [h, d], the better response's features minus the worse one's.
        settings: arguments of the learner that describe the world, such as `categories`, `cost` and `gold`.
        first: queries that every strategy begins with.
    """

    z: Tensor
    answers: Array | Callable[[Array, Array], Array]
    held_out: Tensor
    settings: dict[str, Any] = field(default_factory=dict)
    first: tuple[Array, Array] | None = None


def split_by_prompt(prompts: Array, share: float, rng: np.random.Generator) -> Array:
    """Which pairs are held out."""
    distinct = np.unique(prompts)
    return np.isin(prompts, rng.choice(distinct, max(1, int(share * len(distinct))), replace=False))


def trial_of(table: VoteTable, z: Tensor, seed: int, held_out_share: float = 0.25, **settings: Any) -> Trial:
    """Hold out prompts, and score on the held-out pairs that have a winner."""
    held = split_by_prompt(table.prompts, held_out_share, np.random.default_rng(seed))
    decided = held & (np.abs(table.truth - 0.5) > 0)
    if held.all() or not decided.any():
        raise InputError("There are too few prompts with a winner to hold some out. Give a larger labelled file.")
    towards_winner = torch.from_numpy(np.sign(table.truth[decided] - 0.5)).to(z.dtype)[:, None]
    settings = {"categories": table.categories[~held], **settings}
    settings |= {name: settings[name][~held] for name in ("gold", "style") if name in settings}
    # Stored as 1 + y, since a sparse matrix cannot tell a vote for a from no vote.
    votes = sparse.csr_array((1 + table.y, (table.pair, table.teacher_index)), shape=(len(held), len(table.teachers)))[
        ~held
    ]
    settings |= {"available": votes > 0, "num_teachers": len(table.teachers)}

    def answers(pairs: Array, teacher_indices: Array) -> Array:
        return votes[pairs.copy(), teacher_indices.copy()] - 1  # scipy cannot index with a view of a tensor

    return Trial(z[~held], answers, z[decided] * towards_winner, settings)


def replay(
    trial: Trial, arm: Settings, budgets: Sequence[float], seed: int, query_size: int = 50, by_cost: bool = False
) -> Iterator[DualActiveLearner]:
    """The learner as it reaches each of the rising `budgets`, which count labels or, with `by_cost`, spend."""
    answers, settings = trial.answers, dict(trial.settings)
    if not callable(answers):
        settings |= {"available": ~np.isnan(answers), "num_teachers": answers.shape[1]}
    learner = DualActiveLearner(trial.z, seed=seed, **(settings | dict(arm)))
    prices = np.asarray(settings["cost"]) if by_cost else np.ones(len(learner.rationality))

    def ask(pairs: Array, teachers: Array) -> float:
        learner.update(pairs, teachers, answers(pairs, teachers) if callable(answers) else answers[pairs, teachers])
        return float(prices[teachers].sum())

    used = ask(*trial.first) if trial.first else 0.0
    for budget in budgets:
        while used < budget:
            size = learner.round_size(query_size)
            size = size if by_cost else min(size, int(budget - used))
            query = learner.query(size, max_cost=budget - used if by_cost else None, allow_fewer=True)
            if not len(query):
                break
            used += ask(host(query.pairs, np.int64), host(query.teachers, np.int64))
        yield learner


def majority_labels(
    answers: Array, cost: Array, trusted: Array, spend: float, rng: np.random.Generator, on_splits: bool
) -> Array:
    """The usual way to label a pool, as the chance of b for each pair. `answers` is [n, m], NaN where there is none.

    Every judge is put on every pair while the money lasts. The rest buys one trusted label each for random pairs,
    or for those on which the judges split most. A trusted teacher who names a winner overrules them.
    """
    order, has_vote = rng.permutation(len(answers)), ~np.isnan(answers)
    bill = np.cumsum((has_vote[order] * cost * ~trusted).sum(1))
    judged, lead = order[bill <= spend * (1 + 1e-9)], np.zeros(len(answers))
    lead[judged] = np.nansum(np.sign(answers - 0.5)[judged][:, ~trusted], axis=1)
    order = order[np.argsort(np.abs(lead[order]), kind="stable")] if on_splits else order
    order = order[(has_vote & trusted)[order].any(1)]
    asked = np.where((has_vote & trusted)[order], rng.random((len(order), len(cost))), -1).argmax(1)
    paid = np.cumsum(cost[asked]) <= (spend - bill[: len(judged)].max(initial=0)) * (1 + 1e-9)
    said = answers[order[paid], asked[paid]] - 0.5
    lead[order[paid][said != 0]] = said[said != 0]
    return hits(lead)


@dataclass
class Comparison:
    """`accuracy[arm]` is [seeds, budgets]. Differences are paired by seed, against the first arm."""

    budgets: list[float]
    accuracy: dict[str, Array]

    @property
    def baseline(self) -> str:
        return next(iter(self.accuracy))

    def gain(self, arm: str) -> tuple[Array, Array]:
        """Mean and standard error, at each budget, of the arm's accuracy less the baseline's."""
        difference = self.accuracy[arm] - self.accuracy[self.baseline]
        return difference.mean(0), stats.sem(difference, axis=0)

    def budget_to_match(self, arm: str) -> tuple[float, float, float]:
        """The budget at which the arm's mean curve reaches the baseline's last accuracy, with a 95% interval.

        The interval resamples seeds, keeping the pairing. Infinity means that it is not reached.
        """
        count = len(self.accuracy[arm])

        def crossing(seeds: Array) -> float:
            curve, target = self.accuracy[arm][seeds].mean(0), self.accuracy[self.baseline][seeds, -1].mean()
            # From the last time it was below: a noisy curve may touch the target early and fall back.
            below = np.flatnonzero(curve < target)
            if not len(below):
                return self.budgets[0]
            if below[-1] == len(curve) - 1:
                return math.inf
            span = slice(below[-1], below[-1] + 2)
            return float(np.interp(target, curve[span], self.budgets[span]))

        draws = np.sort([crossing(seeds) for seeds in np.random.default_rng(0).integers(count, size=(1000, count))])
        return crossing(np.arange(count)), float(draws[25]), float(draws[-26])

    def verdict(self, arm: str) -> str:
        """A gain or a loss needs the paired 95% interval at the full budget to leave out zero."""
        mean, error = (values[-1] for values in self.gain(arm))
        reach = stats.t.ppf(0.975, len(self.accuracy[arm]) - 1) * error
        return "gain" if mean > reach else "loss" if mean < -reach else "no gain"

    def table(self, unit: str = "labels") -> str:
        """Markdown: the baseline's accuracy, and each other arm's gain in points with its standard error."""
        rows = [[unit, *(f"{budget:g}" for budget in self.budgets)], ["---"] * (len(self.budgets) + 1)]
        rows.append([f"{self.baseline}, %", *(f"{100 * x:.1f}" for x in self.accuracy[self.baseline].mean(0))])
        for arm in list(self.accuracy)[1:]:
            rows.append([arm, *(f"{100 * m:+.1f} ± {100 * e:.1f}" for m, e in zip(*self.gain(arm), strict=True))])
        return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def compare(
    make_trial: Callable[[int], Trial],
    arms: Mapping[str, Settings],
    budgets: Sequence[float],
    seeds: Sequence[int],
    **options: Any,
) -> Comparison:
    """Replay every arm on every seed's trial. `options` go to `replay`."""
    if len(seeds) < 2:
        raise InputError("A comparison needs at least 2 seeds for its standard errors.")
    curves: dict[str, list[list[float]]] = {name: [] for name in arms}
    for seed in tqdm(seeds, desc="Replaying", unit="seed", leave=False, delay=2):
        trial = make_trial(seed)
        for name, arm in arms.items():
            stages = replay(trial, arm, budgets, seed, **options)
            curves[name].append([hits(host(trial.held_out @ learner.theta)).mean() for learner in stages])
    return Comparison(list(budgets), {name: np.array(rows) for name, rows in curves.items()})
