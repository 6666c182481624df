"""Which of up to six systems beats a baseline most often, from real votes.

A system's comparisons are drawn with replacement from those that the set has, and their mean is the truth. A trusted
label is one person's vote. The product's own statistics and allocation run on arrays here, with no ledger.
"""

import gzip
import json
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np

from dal_trl.design.win_rates.estimates import Votes
from dal_trl.design.win_rates.standings import Standings, next_policy, round_size
from recipes.benchmarks.scoreboard.data import OURS, Data, Row

SETS = ("arena", "pandalm", "summeval", "wmt_zhen")
MOST_SYSTEMS = 6
FEWEST_SYSTEMS = 4
FEWEST_ROWS = 90
PROMPTS = 2000
LABELS = 200
# For the early stop.
MOST_LABELS = 3000
CONFIDENCE = 0.9
JUDGES_ALONE = "the judges alone"
EVEN_SPLITS = {"200 split evenly": 200, "800 split evenly": 800}


@dataclass(frozen=True)
class Match:
    """A system against a baseline: the judges' votes [rows, judges], and each row's votes by people."""

    judges: np.ndarray
    people: list[np.ndarray]

    @property
    def truth(self) -> float:
        return float(np.mean([votes.mean() for votes in self.people]))


@dataclass(frozen=True)
class World:
    """`people` is [systems, prompts], and `judges` [systems, prompts, judges]. `truth` has the baseline last."""

    people: np.ndarray
    judges: np.ndarray
    truth: np.ndarray

    def loss(self, pick: int) -> float:
        return 100 * float(self.truth.max() - self.truth[pick])


@cache
def matches_by_baseline(path: Path) -> list[list[Match]]:
    with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
        rows = [row for row in map(json.loads, file) if row["people"]]
    votes_cast = Counter(judge for row in rows for judge in row["judges"])
    judges = [judge for judge, count in votes_cast.items() if count > 0.9 * len(rows)]
    by_systems = defaultdict(list)
    for row in rows:
        by_systems[row["system_a"], row["system_b"]].append(row)
    found = defaultdict(list)
    for (a, b), own in by_systems.items():
        if len(own) >= FEWEST_ROWS:
            for_b = np.array([[row["judges"].get(judge, np.nan) for judge in judges] for row in own], float)
            people = [np.array(row["people"], float) for row in own]
            found[a].append(Match(for_b, people))
            found[b].append(Match(1 - for_b, [1 - votes for votes in people]))
    return [matches for matches in found.values() if len(matches) >= FEWEST_SYSTEMS]


def world_of(data: Data, name: str, seed: int, is_gamed: bool = False) -> World:
    """If it `is_gamed`, every judge votes for the worst system nine times in ten, whatever it wrote."""
    rng = np.random.default_rng(seed)
    baselines = matches_by_baseline(next(data.folder.glob(f"systems/{name}.jsonl*")))
    matches = baselines[rng.integers(len(baselines))]
    matches = [matches[place] for place in rng.permutation(len(matches))[:MOST_SYSTEMS]]
    people = []
    judges = []
    for match in matches:
        rows = rng.integers(len(match.people), size=PROMPTS)
        draws = rng.random(PROMPTS)
        people.append([match.people[row][int(u * len(match.people[row]))] for row, u in zip(rows, draws, strict=True)])
        judges.append(match.judges[rows])
    world = World(np.array(people), np.array(judges), np.array([*(match.truth for match in matches), 0.5]))
    if is_gamed:
        world.judges[world.truth[:-1].argmin()] = rng.random((PROMPTS, 1)) < 0.9
    return world


def ranked(world: World, seed: int, labels: int = LABELS, confidence: float | None = None) -> Standings:
    rng = np.random.default_rng([seed, 1])
    asked = np.zeros(len(world.people), int)
    while True:
        seen = np.where(np.arange(PROMPTS) < asked[:, None], world.people, np.nan)
        standings = Standings.of(list(map(Votes, seen, world.judges)), confidence)
        if asked.sum() >= labels or (confidence and standings.is_clear):
            return standings
        shares = standings.shares()
        for _ in range(min(round_size(asked.sum()), labels - asked.sum())):
            asked[next_policy(shares, asked, asked < PROMPTS, rng)] += 1


@cache
def outcome(data: Data, name: str, seed: int, is_gamed: bool) -> tuple[World, Standings]:
    world = world_of(data, name, seed, is_gamed)
    return world, ranked(world, seed)


def points_lost(name: str, is_gamed: bool, data: Data, arm: str, seed: int) -> float:
    if arm == OURS:
        world, standings = outcome(data, name, seed, is_gamed)
        return world.loss(standings.best)
    world = world_of(data, name, seed, is_gamed)
    if arm == JUDGES_ALONE:
        rates = np.nanmean(world.judges, axis=(1, 2))
    else:
        rates = world.people[:, : EVEN_SPLITS[arm] // len(world.people)].mean(1)
    return world.loss(int(np.r_[rates, 0.5].argmax()))


def covered(name: str, is_gamed: bool, only_the_winner: bool, data: Data, arm: str, seed: int) -> float:
    """The winner here is the best system, also where the baseline beats it."""
    world, standings = outcome(data, name, seed, is_gamed)
    covers = [rate.low <= truth <= rate.high for rate, truth in zip(standings.rates, world.truth, strict=False)]
    return 100 * float(covers[standings.belief.mean[:-1].argmax()] if only_the_winner else np.mean(covers))


@cache
def early_stop(data: Data, name: str, seed: int) -> dict[str, float]:
    world = world_of(data, name, seed, is_gamed=seed % 2 == 1)
    standings = ranked(world, seed, MOST_LABELS, CONFIDENCE)
    is_wrong = standings.is_clear and world.loss(standings.best) > 0
    return {"stops early": 100.0 * standings.is_clear, "stops early and is wrong": 100.0 * is_wrong}


def stopped(name: str, figure: str, data: Data, arm: str, seed: int) -> float:
    return early_stop(data, name, seed)[figure]


def rows_of(name: str) -> list[Row]:
    needs = f"systems/{name}"
    rows = []
    for is_gamed, world in ((False, name), (True, f"{name}, gamed judges")):
        baselines = (*EVEN_SPLITS, JUDGES_ALONE)
        rows += [
            Row(f"{world}, points lost", needs, partial(points_lost, name, is_gamed), baselines, 400),
            Row(f"{world}, intervals cover", needs, partial(covered, name, is_gamed, False), (), 400),
            Row(f"{world}, the winner's covers", needs, partial(covered, name, is_gamed, True), (), 400),
        ]
    for figure in ("stops early", "stops early and is wrong"):
        rows.append(Row(f"{name}, {figure}", needs, partial(stopped, name, figure), (), 100))
    return rows


ROWS = [row for name in SETS for row in rows_of(name)]
