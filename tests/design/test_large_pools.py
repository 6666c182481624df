"""Pools that are never listed pair by pair, or teacher by teacher, give the picks of those that are."""

import itertools

import numpy as np
import pytest
import torch
from scipy import sparse

from dal_trl import DualActiveLearner, Responses
from dal_trl.design import pool
from dal_trl.design.pair_numbers import PairNumbers
from dal_trl.design.selection import availability
from tests.design import naive

SIZES = [5, 2, 9, 1, 5, 16, 3, 2] * 3


def all_pairs():
    return [(prompt, a, b) for prompt, size in enumerate(SIZES) for a, b in itertools.combinations(range(size), 2)]


def picks(z, truth, **settings):
    learner, found = DualActiveLearner(z, initial_design=20, **settings), []
    for _ in range(5):
        query = learner.query(12)
        learner.update(query.pairs, query.teachers, (truth[query.pairs] > 0).double())
        found += [query.pairs.tolist(), query.teachers.tolist()]
    return found, learner.theta


def test_pairs_are_numbered_prompt_by_prompt():
    assert list(zip(*PairNumbers(SIZES).located(np.arange(len(all_pairs()))), strict=True)) == all_pairs()


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"rationality": [1, 2]},
        {"num_teachers": 2},
        {"trusted": [True, False]},
        {"strategy": "linear"},
        {"strategy": "random"},
        {"exact": False},
    ],
    ids=str,
)
def test_responses_give_the_picks_of_the_list_of_all_pairs(settings, monkeypatch):
    features = torch.from_numpy(np.random.default_rng(0).normal(size=(sum(SIZES), 7))) + 5
    blocks = features.split(SIZES)
    z = torch.stack([blocks[prompt][b] - blocks[prompt][a] for prompt, a, b in all_pairs()])
    listed, theta = picks(z, z[:, 0], feature_scale=np.arange(1, 8), **settings)
    monkeypatch.setattr(availability, "CHUNK_ELEMENTS", 200)
    found = picks(Responses(features, SIZES), z[:, 0], feature_scale=np.arange(1, 8), **settings)
    assert found[0] == listed
    torch.testing.assert_close(found[1], theta, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize(
    "settings",
    [{}, {"rationality": np.linspace(0.5, 2, 30)}, {"strategy": "random"}],
    ids=["learned", "known", "random"],
)
def test_a_sparse_crowd_gives_the_picks_of_a_dense_one(settings):
    z, offered = naive.world(300)[0], np.random.default_rng(0).random((300, 30)) < 0.1
    dense, thin = (
        picks(z, z[:, 0], num_teachers=30, available=form, **settings)[0]
        for form in (offered, sparse.csr_array(offered))
    )
    assert dense == thin and offered[dense[0], dense[1]].all()


@pytest.mark.parametrize("labels", [30, 200])
def test_shortlists_in_bfloat16_keep_the_gain(labels, monkeypatch):
    generator = torch.Generator().manual_seed(0)
    z = torch.randn(2000, 96, generator=generator) / torch.arange(1, 97).sqrt() + 0.5
    monkeypatch.setattr(pool, "LARGE_WORK", 0)
    found = []
    for has_bfloat16 in (False, True):
        monkeypatch.setattr(pool, "multiplies_bfloat16", lambda _, answer=has_bfloat16: answer)
        learner = DualActiveLearner(z, rationality=1.0, initial_design=0)
        learner.update(np.arange(labels), np.zeros(labels), (z[:labels, 3] > 0.5).float())
        before, variance, query = learner.log_det, learner.model.head.margins_and_variances()[1], learner.query(20)
        learner.update(query.pairs, query.teachers, np.full(20, 0.5))
        found.append((variance, learner.log_det - before))
    (exact, exact_gain), (rough, rough_gain) = found
    assert 0 < (rough / exact - 1).abs().median() < 0.02 and rough_gain > 0.99 * exact_gain


@pytest.mark.parametrize(("has_clusters", "passes"), [(False, 1), (True, 2)], ids=["one factor", "all anew"])
def test_the_pools_variances_stay_near_the_true_ones_through_a_rebuild(has_clusters, passes, monkeypatch):
    generator = torch.Generator().manual_seed(0)
    z = torch.randn(3000, 400, generator=generator) / torch.arange(1, 401).sqrt()
    if has_clusters:
        z[590:1500] = z[590:600].repeat(91, 1)  # the last labels tell of these pairs, and little of the others
    z[2000:2100] = 0
    y = (z @ torch.randn(400, generator=generator)).sigmoid().bernoulli(generator=generator)
    monkeypatch.setattr(pool, "LARGE_WORK", 0)
    monkeypatch.setattr(pool, "multiplies_bfloat16", lambda _: False)
    whole_passes = []
    of_all = pool.Pool.variances
    monkeypatch.setattr(pool.Pool, "variances", lambda *given: whole_passes.append(1) or of_all(*given))

    learner = DualActiveLearner(z, rationality=1.0, prior_precision=1.0)
    for start, stop in ((0, 300), (300, 420), (420, 590), (590, 600)):
        learner.update(np.arange(start, stop), np.zeros(stop - start), y[start:stop])
        if stop >= 590:
            found = learner.model.head.margins_and_variances()[1]
    true = learner.posterior.std(z) ** 2
    assert learner.model.head.built_at == 600
    assert len(whole_passes) == passes
    assert found == pytest.approx(true, rel=0.1, abs=1e-9)
    assert found[:600] == pytest.approx(true[:600], rel=1e-3)
