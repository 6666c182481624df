"""A job with more labels than its learner holds. Every teacher here is simulated."""

import pickle

import numpy as np
import pytest
import torch

from dal_trl import PessimisticReward, Signal
from dal_trl.design.head.folding import ChangeOfBasis, Whitening
from dal_trl.design.head.running import RunningPosterior
from dal_trl.ledger import store
from dal_trl.online import window
from dal_trl.online.labeller import HeadUpdate
from dal_trl.online.relay import HeadRelay
from tests.helpers import labels_of
from tests.online.test_active_reward import active, batch, correlation, goodness, step, teacher

MOST_HELD = 24


@pytest.fixture(autouse=True)
def small_window(monkeypatch):
    monkeypatch.setattr(window, "MOST_HELD", MOST_HELD)
    monkeypatch.setattr(window, "KEPT", MOST_HELD // 2)


def trained(reward, numbers, steps=20):
    for number in numbers:
        step(reward, number, steps)
    return reward


def mean_rewards(reward):
    return reward.rewards(*batch(999)).mean.numpy()


def test_every_label_counts_in_the_budget_the_head_and_the_saved_run(deep, tmp_path):
    oracle, asked = teacher(cost=0.5)
    reward = trained(active(deep, tmp_path, [oracle], label_budget=None, cost_budget=75), range(20))
    assert reward.frozen.head.whitening.changes > 3
    assert len(asked) == len(set(asked)) == 150
    assert reward.figures["labels"] == 150
    assert reward.figures["spend"] == 75
    assert reward.frozen.posterior.labels == 150
    while_training = mean_rewards(reward.frozen)

    reward.save_model()
    assert reward.summary["labels"] == 150
    assert reward.summary["teachers"]["oracle"]["labels"] == 150
    assert np.corrcoef(while_training, mean_rewards(PessimisticReward.from_pretrained(tmp_path)))[0, 1] > 0.97


def test_a_step_reads_no_more_of_the_ledger_as_it_grows(deep, tmp_path, monkeypatch):
    read = []
    entry = store.Entry
    monkeypatch.setattr(store, "Entry", lambda *row: read.append(row) or entry(*row))
    reward = active(deep, tmp_path, label_budget=200)
    by_step = []
    for number in range(20):
        read.clear()
        step(reward, number, 20)
        by_step.append(len(read))
    assert reward.figures["labels"] == 200
    assert max(by_step[-5:]) < 1.5 * max(by_step[3:8])


@pytest.mark.parametrize("folder", ["first", "second"], ids=["resumed", "from a saved run"])
def test_a_start_from_many_labels_learns_from_them_all_and_buys_none_again(folder, deep, tmp_path):
    first = trained(active(deep, tmp_path / "first", label_budget=100), range(10), steps=10)
    first.save_model()
    oracle, asked = teacher()
    budget = 105 if folder == "first" else 5
    again = active(tmp_path / "first", tmp_path / folder, [oracle], label_budget=budget)
    step(again, 0, steps=1)
    assert again.figures["labels"] == 105
    assert len(asked) == 5
    assert len({label["pair_id"] for label in labels_of(tmp_path / folder)}) == 105
    assert np.corrcoef(mean_rewards(first.frozen), mean_rewards(again.frozen))[0, 1] > 0.95


def test_a_pair_that_has_left_is_not_bought_again_and_a_capacity_holds(deep, tmp_path):
    limited, asked_of_the_limited = teacher("limited", capacity=30, cost=0.1)
    other, asked = teacher("other")
    reward = active(deep, tmp_path, [limited, other], label_budget=400)
    for number in range(20):
        step(reward, number % 3, steps=0)
    assert len(asked_of_the_limited) == 30
    assert len(asked) == len(set(asked))
    assert reward.figures["labels"] == 30 + len(asked)


def test_judges_and_signals_go_on_counting_and_training_goes_on_after_a_save(deep, tmp_path):
    teachers = [teacher("person", trusted=True)[0], teacher("judge", trusted=False, cost=0.3)[0]]
    signal = Signal("goodness", lambda completions, **_: list(map(goodness, completions)))
    reward = trained(active(deep, tmp_path, teachers, [signal], label_budget=240), range(10))
    reward.save_model()
    trained(reward, range(10, 20))
    assert reward.frozen.head.whitening is not None
    assert reward.figures["labels"] == 240
    assert correlation(reward) > 0.9
    reward.save_model()
    assert reward.summary["signals"]["goodness"]["low"] > 0


def test_judges_votes_leave_while_the_trusted_labels_are_few(deep, tmp_path):
    teachers = [teacher("person", trusted=True, capacity=12)[0], teacher("judge", trusted=False, cost=0.05)[0]]
    reward = trained(active(deep, tmp_path, teachers, label_budget=200), range(20))
    assert reward.frozen.head.whitening is None
    assert reward.figures["labels"] == 200
    assert correlation(reward) > 0.7


class TwoProcesses:
    """Both sides of the wire, one after the other."""

    size = 2

    def on_main(self, work):
        self.sent = pickle.dumps(work())
        return pickle.loads(self.sent)


def test_a_new_head_is_sent_without_a_square_matrix_unless_the_others_lack_one():
    width = 200
    basis = torch.linalg.qr(torch.randn(width, 4))[0].T.contiguous()
    change = ChangeOfBasis(torch.rand(width) + 0.5, basis, torch.rand(4, 4))
    at_the_start = Whitening.after(Whitening.after(None, change), change)
    later = Whitening.after(at_the_start, change)
    relay = HeadRelay()
    world = TwoProcesses()
    for whitening, is_whole in [(at_the_start, True), (at_the_start, False), (later, False)]:
        update = HeadUpdate(RunningPosterior(torch.ones(width), None, torch.ones(width), whitening, 0.0, 1), {})
        (received,) = relay.from_main(world, lambda update=update: [update])
        assert torch.equal(received.posterior.whitening.matrix, whitening.matrix)
        assert (len(world.sent) > width**2) == is_whole
