import itertools

import numpy as np
import pytest
import torch

from dal_trl import DualActiveLearner, best_of_n
from dal_trl.design.strategies import STRATEGIES
from dal_trl.errors import PoolExhaustedError
from tests.design import naive


class Started:
    """A learner past its initial design, beside the literal H of its labels."""

    def __init__(self, n=120, d=6, labels=30, **settings):
        z, self.categories, self.beta, answer = naive.world(n, d)
        self.z, self.done = z.numpy(), [(pair, pair % 3) for pair in range(labels)]
        self.learner = DualActiveLearner(
            z, self.categories, self.beta, prior_precision=0.5, initial_design=0, **settings
        )
        pairs, teachers = np.array(self.done).T
        y, used = answer(pairs, teachers), self.beta[teachers, self.categories[pairs]]
        self.learner.update(pairs, teachers, y)
        self.y = y
        self.theta = naive.map_head(self.z[pairs], used, y, 0.5)
        self.hessian = naive.hessian(self.z[pairs], used, self.theta, 0.5)

    def information(self, pair, teacher):
        return naive.information(self.z[pair], self.beta[teacher, self.categories[pair]], self.theta)

    def open(self, repeats="other_teacher"):
        used = {pair for pair, _ in self.done}
        every = itertools.product(range(len(self.z)), range(3))
        closed = {"never": lambda q: q[0] in used, "other_teacher": self.done.__contains__, "always": lambda q: False}
        return [query for query in every if not closed[repeats](query)]

    def follow(self, count):
        """Each pick, with H holding the picks before it."""
        query = self.learner.query(count)
        for pick in zip(query.pairs.tolist(), query.teachers.tolist(), strict=True):
            yield pick
            self.hessian = self.hessian + self.information(*pick)
            self.done.append(pick)

    def gain(self, query):
        return naive.log_det(self.hessian + self.information(*query)) - naive.log_det(self.hessian)


@pytest.mark.parametrize("repeats", ["other_teacher", "never", "always"])
@pytest.mark.parametrize(("n", "d", "count"), [(120, 6, 25), (900, 3, 8), (70, 80, 6)])
def test_dual_picks_what_a_literal_determinant_picks(repeats, n, d, count):
    run = Started(n, d, repeats=repeats)
    for _ in range(2):  # the second batch must account for the first, which is outstanding
        for pick in run.follow(count):
            assert pick == max(run.open(repeats), key=run.gain)


def test_dual_takes_gain_per_cost_within_capacity():
    cost = [1.0, 3.0, 0.5]
    run = Started(600, cost=cost, capacity=[None, None, 13])
    for pick in run.follow(10):
        room = [query for query in run.open() if query[1] != 2 or sum(t == 2 for _, t in run.done) < 13]
        assert pick == max(room, key=lambda query: run.gain(query) / cost[query[1]])


def test_the_i_optimal_criterion_takes_the_largest_fall_in_mean_variance():
    run = Started(criterion="i_optimal")
    for pick in run.follow(15):
        left = lambda query: np.trace(run.z @ np.linalg.inv(run.hessian + run.information(*query)) @ run.z.T)  # noqa: E731
        assert pick == min(run.open(), key=left)


def test_the_initial_design_is_i_optimal_and_at_most_200_labels():
    z = naive.world(300, 100)[0]
    dual, i_optimal = (DualActiveLearner(z, criterion=name).query(210).pairs for name in ("d_optimal", "i_optimal"))
    assert dual[:200].equal(i_optimal[:200]) and not dual.equal(i_optimal)


def test_focus_keeps_to_the_closest_pairs():
    run = Started(900, focus=0.1, repeats="never")
    distance = np.abs(run.z @ run.theta)
    for _ in range(12):
        unasked = np.sort(np.delete(distance, [pair for pair, _ in run.done]))
        limit = unasked[round(0.1 * len(unasked)) - 1]
        best = max((query for query in run.open("never") if distance[query[0]] <= limit), key=run.gain)
        assert list(run.follow(1)) == [best]


def test_top_k_ranks_pairs_once():
    run = Started(batch="top_k")
    best = {pair: max((q for q in run.open() if q[0] == pair), key=run.gain) for pair in range(120)}
    expected = sorted(best.values(), key=run.gain, reverse=True)[:10]
    assert list(run.follow(10)) == expected


@pytest.mark.parametrize("strategy", ["conversation", "best_teacher", "apo", "linear", "teacher"])
@pytest.mark.slow
def test_each_strategy_follows_its_rule(strategy):
    run = Started(1000, strategy=strategy, repeats="never")
    for pair, teacher in run.follow(20):
        pairs, z = {pair for pair, _ in run.open("never")}, run.z
        sharpest = run.beta.argmax(0)[run.categories]
        design = 0.5 * np.eye(6) + sum(np.outer(z[p], z[p]) for p, _ in run.done)
        scores = {
            "conversation": {p: naive.log_det(run.hessian + naive.information(z[p], 1, run.theta)) for p in pairs},
            "best_teacher": {p: run.gain((p, sharpest[p])) for p in pairs},
            "apo": {p: z[p] @ np.linalg.solve(run.hessian, z[p]) for p in pairs},
            "linear": {p: naive.log_det(design + np.outer(z[p], z[p])) for p in pairs},
            "teacher": {pair: 0},
        }[strategy]
        assert pair == max(scores, key=scores.get)
        if strategy == "best_teacher":
            assert teacher == sharpest[pair]
        if strategy == "teacher":
            assert teacher == max(range(3), key=lambda t: np.trace(run.information(pair, t)))


@pytest.mark.parametrize("strategy", ["conversation", "apo", "linear", "random"])
def test_random_teachers_are_drawn_evenly_whatever_their_skill_or_price(strategy):
    learner = DualActiveLearner(naive.world(2000)[0], rationality=[0.1, 1, 5], cost=[9, 1, 1], strategy=strategy)
    assert learner.query(600).teachers.bincount().min() > 160


def test_the_most_rational_teacher_is_not_always_picked():
    """The paper's first theorem: on a pair with a wide margin, a sharp teacher's answer is a foregone conclusion."""
    z = torch.tensor([[1.0, 0], [0.01, 1], [3.0, 0]])
    learner = DualActiveLearner(z, rationality=[1.0, 5.0], initial_design=0, prior_precision=1e-3, repeats="never")
    learner.update([0] * 40, [0] * 40, [1] * 30 + [0] * 10)
    query = learner.query(2)
    assert dict(zip(query.pairs.tolist(), query.teachers.tolist(), strict=True)) == {1: 1, 2: 0}


def test_the_design_approaches_the_d_optimal_one():
    """The equivalence theorem: max over queries of w z' M^-1 z is d at the D-optimal design, and more elsewhere."""
    z, categories, beta, answer = naive.world(n=200, d=4)
    excess = {}
    for strategy in ("dual", "random"):
        learner = DualActiveLearner(z, categories, beta, strategy=strategy, repeats="always", prior_precision=0.1)
        for _ in range(100):
            query = learner.query(20)
            learner.update(query.pairs, query.teachers, answer(query.pairs, query.teachers))
        inverse, theta = learner.posterior.covariance.numpy() * 2000, learner.theta.numpy()
        every = (
            naive.information(row, b, theta) for row, k in zip(z.numpy(), categories, strict=True) for b in beta[:, k]
        )
        excess[strategy] = max(np.trace(inverse @ information) for information in every) / 4
    assert 0.99 < excess["dual"] < 1.1 and excess["random"] > 2


def test_ties_break_at_random_from_the_seed():
    def first(seed):
        query = DualActiveLearner(torch.ones(50, 3), rationality=[1, 1, 1], seed=seed, initial_design=0).query(1)
        return query.pairs.item(), query.teachers.item()

    picks = [first(seed) for seed in range(20)]
    assert picks[0] == first(0) and len(set(picks)) > 12 and len({teacher for _, teacher in picks}) == 3


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("batch", ["greedy", "top_k"])
def test_the_pool_can_be_used_up_and_no_further(strategy, batch):
    learner = DualActiveLearner(naive.world(7)[0], num_teachers=2, strategy=strategy, batch=batch)
    with pytest.raises(PoolExhaustedError, match="only 14 left"):
        learner.query(15)
    query = learner.query(14)
    assert len(set(zip(query.pairs.tolist(), query.teachers.tolist(), strict=True))) == 14
    learner.release(query.pairs[:1], query.teachers[:1])
    learner.decline(query.pairs[1:2], query.teachers[1:2])
    assert learner.query(5, allow_fewer=True).pairs.tolist() == query.pairs[:1].tolist()


def test_fast_mode_keeps_the_gain_and_does_not_drift_over_100_rounds(tmp_path):
    z, categories, beta, answer = naive.world(n=3000, d=150)
    np.save(tmp_path / "z.npy", z.numpy().astype(np.float16))
    mapped = np.load(tmp_path / "z.npy", mmap_mode="r")
    rows = mapped.astype(float)
    learner = DualActiveLearner(mapped, categories, beta, exact=False, initial_design=0)
    history, shares = [], []
    for number in range(100):
        query = learner.query(10)
        if number % 11 == 0 and history:
            exact = DualActiveLearner(
                rows, categories, beta, prior_precision=learner.prior_precision, initial_design=0
            )
            exact.update(*map(np.concatenate, zip(*history, strict=True)))
            assert (exact.posterior.cholesky.T @ (learner.theta - exact.theta)).norm() < 0.1
            theta, hessian = exact.theta.numpy(), exact.posterior.precision.numpy()
            gains = [
                naive.log_det(naive.hessian(rows[q.pairs], beta[q.teachers, categories[q.pairs]], theta, 0) + hessian)
                - naive.log_det(hessian)
                for q in (query, exact.query(10))
            ]
            shares.append(gains[0] / gains[1])
        history.append((query.pairs, query.teachers, answer(query.pairs, query.teachers)))
        learner.update(*history[-1])
    assert np.mean(shares) > 0.99 and np.mean(shares[-3:]) > 0.99


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.slow
def test_no_tensor_strays_onto_the_default_device(strategy, exact):
    z, categories, _, answer = naive.world(d=70)
    z = z.bfloat16()
    with torch.device("meta"):
        learner = DualActiveLearner(z, categories, num_teachers=3, strategy=strategy, exact=exact, initial_design=15)
        for _ in range(5):
            query = learner.query(12)
            learner.update(query.pairs, query.teachers, answer(query.pairs, query.teachers))
        choices = [best_of_n(z.view(10, 12, 70), learner.posterior, scope=scope) for scope in ("response", "policy")]
    assert {tensor.device.type for tensor in (learner.theta, learner.rationality, *choices)} == {"cpu"}
