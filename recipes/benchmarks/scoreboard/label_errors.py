"""A pool's measured error, the promise of `max_error`, and cleaning a file. `pool_labels` has the pools."""

import contextlib
import io
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch
from scipy.special import expit

from dal_trl import DualActiveLearner
from dal_trl.design.arrays import host
from dal_trl.evaluation.metrics import hits
from dal_trl.evaluation.replay import Trial, replay
from recipes.benchmarks.scoreboard.data import JUDGES, OURS, Data, Row
from recipes.benchmarks.scoreboard.pool_labels import JUDGE_COST, VotedPool, real_pool, strong_among_weak

LARGE, SMALL, TINY = 2000, 350, 100
SLIP_RATE = 0.03
BARGAIN, BEST_JUDGE, CLEANLAB, AS_GIVEN = "BARGAIN", "the best judge alone", "cleanlab's ranking", "as given"
MakePool = Callable[[Data, int], VotedPool]


def with_sure_truth(name: str, judges: str, pairs: int | None, is_fooled: bool, data: Data, seed: int) -> VotedPool:
    """The trusted teacher gives gold, or the people's majority. Fooled judges are all wrong on a tenth of the pool."""
    pool = real_pool(name, judges, pairs, data, seed)
    answers = np.c_[hits(pool.truth), pool.answers[:, 1:]]
    fooled = is_fooled & (np.random.default_rng([seed, 8]).random(len(answers)) < 0.1)
    answers[fooled, 1:] = 1 - answers[fooled, :1]
    return replace(pool, answers=answers)


def with_slips(name: str, pairs: int, data: Data, seed: int) -> VotedPool:
    """Simulated slips: the trusted teacher gives the sure answer, but presses the wrong key now and then."""
    pool = with_sure_truth(name, JUDGES[name], pairs, False, data, seed)
    return _slipping(pool, seed)


def easy_with_slips(data: Data, seed: int) -> VotedPool:
    """Simulated, as in docs/labels.md: a file that is four fifths right, and a judge who is right or says tie."""
    rng = np.random.default_rng([seed, 9])
    truth = rng.choice([-1.0, 1.0], TINY)
    file_labels = np.where(rng.random(TINY) < 0.2, -truth, truth)
    judge = np.where(rng.random(TINY) < 0.2, 0, truth)
    z = rng.normal(size=(TINY, 1))
    answers = hits(np.c_[truth, file_labels, judge])
    return _slipping(VotedPool(torch.from_numpy(z), answers, truth, z, np.zeros(TINY, int)), seed)


def _slipping(pool: VotedPool, seed: int) -> VotedPool:
    slips = np.random.default_rng([seed, 10]).random(len(pool.answers)) < SLIP_RATE
    answers = pool.answers.copy()
    answers[slips, 0] = 1 - answers[slips, 0]
    return replace(pool, answers=answers)


def overruled(pool: VotedPool, for_b: np.ndarray, asked: np.ndarray) -> float:
    """The share of the rows that are written. Those that the trusted teacher was `asked` and called a tie are not."""
    is_tie = pool.answers[:, 0] == 0.5
    is_wrong = 1 - hits((for_b - 0.5) * (pool.answers[:, 0] - 0.5))
    return float(is_wrong[~is_tie].sum() / (len(is_tie) - is_tie[asked].sum()))


def _checked_by(learner: DualActiveLearner) -> np.ndarray:
    return learner.labels.pairs[learner.labels.teachers == 0]


@cache
def _measured(make_pool: MakePool, data: Data, seed: int) -> tuple[float, dict[str, float], float]:
    """The true error, the measured one, and that of the best judge in hindsight."""
    pool = make_pool(data, seed)
    learner, votes = pool.labelled(seed), np.nan_to_num(pool.answers[:, 1:], nan=0.5)
    best = min(overruled(pool, column, _checked_by(learner)) for column in votes.T)
    return overruled(pool, host(learner.verdicts()), _checked_by(learner)), learner.label_error() or {}, best


def covers(make_pool: MakePool, data: Data, arm: str, seed: int) -> float:
    true, found, _ = _measured(make_pool, data, seed)
    return 100.0 * (found["low"] <= true <= found["high"])


def closeness(make_pool: MakePool, data: Data, arm: str, seed: int) -> float:
    """100 less the points by which the measured error misses the true one."""
    true, found, _ = _measured(make_pool, data, seed)
    return 100 * (1 - abs(found["value"] - true))


def over_the_best_judge(make_pool: MakePool, data: Data, arm: str, seed: int) -> float:
    true, _, best = _measured(make_pool, data, seed)
    return 100 * (best - true)


@cache
def _promised(make_pool: MakePool, allowed: float, data: Data, arm: str, seed: int) -> tuple[float, float]:
    """The spend for a pair, and the error that is left."""
    pool = make_pool(data, seed)
    if arm == BARGAIN:
        return _bargain(pool, allowed, seed)
    learner = pool.labelled(seed, 2.0 * len(pool.z), max_error=allowed)
    spend = pool.cost[learner.labels.teachers].sum() / len(pool.z)
    return spend, overruled(pool, host(learner.verdicts()), _checked_by(learner))


def saved(make_pool: MakePool, allowed: float, data: Data, arm: str, seed: int) -> float:
    """In per cent of what the trusted would cost on every pair."""
    return 100 * (1 - _promised(make_pool, allowed, data, arm, seed)[0])


def kept(make_pool: MakePool, allowed: float, data: Data, arm: str, seed: int) -> float:
    return 100.0 * (_promised(make_pool, allowed, data, arm, seed)[1] <= allowed)


def _bargain(pool: VotedPool, allowed: float, seed: int) -> tuple[float, float]:
    """Zeighami et al. (2025), on the judges' majority. Every judge is paid on every pair."""
    from BARGAIN import BARGAIN_A, Oracle, Proxy

    lead, asked = np.nanmean(pool.answers[:, 1:] - 0.5, axis=1), set()

    class Judges(Proxy):
        def proxy_func(self, pair: int) -> tuple[float, float]:
            return float(lead[pair] > 0), 2 * abs(lead[pair])

    class Trusted(Oracle):
        def oracle_func(self, pair: int, guess: float) -> tuple[bool, float]:
            asked.add(int(pair))
            return pool.answers[pair, 0] in (guess, 0.5), pool.answers[pair, 0]

    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        method = BARGAIN_A(Judges(), Trusted(), target=1 - allowed, delta=0.05, seed=seed)
        found = np.array(method.process(list(range(len(lead)))), float)
    spend = len(asked) + JUDGE_COST * (~np.isnan(pool.answers[:, 1:])).sum()
    return spend / len(lead), overruled(pool, found, np.array(sorted(asked), int))


def cleaned(name: str, labeller: str | None, data: Data, arm: str, seed: int) -> float:
    """The file's labels are a judge's, or else one worker's. A tenth of them are checked against the majority."""
    world, rng = data.votes(name), np.random.default_rng(seed)
    given = world.judges(labeller, seed)[:, 0] if labeller else world.one_person(np.arange(len(world.z)), seed)
    usable = np.flatnonzero((world.b_leads != 0) & np.isin(given, (0, 1)))
    pairs = np.sort(usable[np.argsort(rng.permutation(world.prompts.max() + 1)[world.prompts[usable]])][:LARGE])
    z, truth, given, checks = world.split(seed)[2][pairs], hits(world.b_leads[pairs]), given[pairs], len(pairs) // 10
    if arm == OURS:
        terms = {"cost": [1, 0], "trusted": [True, False], "style": world.style[pairs], "goal": "labels"}
        first = np.arange(len(pairs)), np.ones(len(pairs), int)
        terms["available"], answers = np.tile([True, False], (len(pairs), 1)), np.c_[truth, given]
        trial = Trial(z, lambda asked, teachers: answers[asked, teachers], z[:0], terms, first)
        given = host(next(replay(trial, {}, [checks], seed, 20, by_cost=True)).verdicts())
    elif arm == CLEANLAB:
        checked = np.argsort(_self_confidence(z, given, rng))[:checks]
        given[checked] = truth[checked]
    return 100 * hits((given - 0.5) * (truth - 0.5)).mean()


def _self_confidence(z: torch.Tensor, given: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The chance of each given label under a head from the other four folds, which is how cleanlab ranks them."""
    folds, for_b = rng.integers(5, size=len(z)), np.empty(len(z))
    for fold in range(5):
        head, others = DualActiveLearner(z), np.flatnonzero(folds != fold)
        head.update(others, np.zeros(len(others)), given[others])
        for_b[folds == fold] = expit(host(z[folds == fold] @ head.theta))
    return np.where(given == 1, for_b, 1 - for_b)


SETS = {
    "rewardbench": ("RewardBench", 0.05),
    "llmbar": ("LLMBar", 0.1),
    "summeval": ("SummEval", 0.1),
    "wmt": ("WMT", 0.1),
}
ERROR_ROWS, PROMISE_ROWS = [], []
for name, (title, allowed) in SETS.items():
    sizes: dict[int | None, str] = {SMALL: "350 pairs", LARGE: "up to 2,000", None: "whole, no features"}
    for pairs, size in list(sizes.items())[: 2 if name == "llmbar" else 3]:  # LLMBar has fewer than 2,000
        pool: MakePool = partial(real_pool, name, JUDGES[name], pairs)
        judges = "5@0-100" if name == "rewardbench" else JUDGES[name]
        sure, fooled = (partial(with_sure_truth, name, judges, pairs, one) for one in (False, True))
        ERROR_ROWS += [
            Row(f"{title}, {size}: covered", name, partial(covers, pool), (), 20),
            Row(f"{title}, {size}: over {BEST_JUDGE}", name, partial(over_the_best_judge, pool), (), 20),
        ]
        PROMISE_ROWS += [
            Row(f"{title} at {allowed:.0%}, {size}: saved", name, partial(saved, sure, allowed), (BARGAIN,), 10),
            Row(f"{title} at {allowed:.0%}, {size}: kept", name, partial(kept, sure, allowed), (), 10),
        ]
        if pairs == SMALL:
            PROMISE_ROWS.append(Row(f"{title}, fooled judges: kept", name, partial(kept, fooled, allowed), (), 20))
ERROR_ROWS.append(
    Row(
        f"simulated, a strong judge among weak: over {BEST_JUDGE}",
        None,
        partial(over_the_best_judge, strong_among_weak),
        (),
        20,
    )
)
for title, needs, pool, seeds in [
    ("simulated, 100 easy pairs", None, easy_with_slips, 100),
    ("RewardBench, 100 pairs", "rewardbench", partial(with_slips, "rewardbench", TINY), 100),
    ("RewardBench, 350 pairs", "rewardbench", partial(with_slips, "rewardbench", SMALL), 40),
]:
    ERROR_ROWS += [
        Row(f"{title}, slips: covered", needs, partial(covers, pool), (), seeds),
        Row(f"{title}, slips: closeness", needs, partial(closeness, pool), (), seeds),
    ]
CLEANING_ROWS = [
    Row(title, name, partial(cleaned, name, labeller), (CLEANLAB, AS_GIVEN), 6)
    for title, name, labeller in [
        ("GPT-3.5's labels on PandaLM", "pandalm", "gpt-3.5-turbo"),
        ("GPT-4o-mini's on SummEval", "summeval", "gpt-4o-mini"),
        ("one worker's on ConvArg", "convarg", None),
    ]
]
