"""No paid label is lost or bought twice."""

import os
import signal
import sqlite3

import pytest
import torch
from peft import LoraConfig
from transformers import TrainerCallback

from dal_trl import PessimisticReward, Posterior, SimulatedTeacher, Teacher
from dal_trl.errors import InputError, LedgerError
from dal_trl.ledger.store import Ledger
from tests import tiny
from tests.helpers import counting_teacher, labels_of, make_trainer, picks_of, python, trained

LORA = {"peft_config": LoraConfig(r=2, target_modules=["q_proj"]), "learning_rate": 1e-2}


@pytest.mark.parametrize("tune", ["head", "lora"])
@pytest.mark.many_processes
@pytest.mark.slow
def test_kill_9_at_many_points(tune, base, tmp_path):
    kills = int(python("-m", "tests.trainer.kill_script", base, tmp_path, tune).splitlines()[-1])
    assert kills >= 12
    assert not (tmp_path / "bought twice").exists()
    assert (
        len(labels_of(tmp_path / "killed"))
        == PessimisticReward.from_pretrained(tmp_path / "killed").posterior.labels
        == 40
    )
    if tune == "head":
        assert labels_of(tmp_path / "killed") == labels_of(tmp_path / "unbroken")


@pytest.mark.parametrize("fault", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("exact", [True, False])
def test_a_teacher_that_raises_in_mid_round(fault, exact, base, tmp_path):
    asked, fail_at = [], [25]

    def ask(pairs):
        for pair in pairs:
            if len(asked) in fail_at:
                raise fault
            asked.append(pair.id)
            yield from tiny.oracle([pair])

    def teachers():
        return [Teacher("flaky", ask), SimulatedTeacher("noisy", 0.6)]

    options = {"label_budget": 70, "exact_selection": exact, "initial_design": 20}
    trainer = make_trainer(base, tmp_path / "broken", teachers=teachers(), **options)
    with pytest.raises(fault):
        trainer.train()
    fail_at.clear()
    trainer.train()
    assert len(asked) == len(set(asked))
    trained(base, tmp_path / "unbroken", teachers=teachers(), **options)
    assert labels_of(tmp_path / "broken") == labels_of(tmp_path / "unbroken")


@pytest.fixture
def ctrl_c_works():
    """A shell has its background jobs ignore SIGINT."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def test_ctrl_c_waits_until_a_paid_batch_is_recorded(base, tmp_path, ctrl_c_works):
    class Interrupting(Teacher):
        def preference(self, reply, pair):
            os.kill(os.getpid(), signal.SIGINT)
            return super().preference(reply, pair)

    with pytest.raises(KeyboardInterrupt):
        trained(base, tmp_path, teachers=[Interrupting("t", tiny.oracle)])
    assert len(labels_of(tmp_path)) == 10


def test_a_full_disk_keeps_the_batch_in_hand_and_stops(base, tmp_path, monkeypatch):
    teacher, asked = counting_teacher()

    class FullDisk(sqlite3.Connection):
        def execute(self, statement, *parameters):
            if statement == "COMMIT" and len(asked) == 20 and (tmp_path / ".ledger.spare").exists():
                raise sqlite3.OperationalError("database or disk is full")
            return super().execute(statement, *parameters)

    connect = sqlite3.connect
    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", lambda *args, **options: connect(*args, factory=FullDisk, **options))
        with pytest.raises(LedgerError, match="Free some disk space"):
            trained(base, tmp_path, teachers=[teacher])
    assert len(labels_of(tmp_path)) == len(asked) == 20
    trained(base, tmp_path, teachers=[teacher])
    assert len(set(asked)) == len(asked) == 30


@pytest.mark.parametrize("options", [LORA, {"tune": "full"}], ids=["lora", "full"])
@pytest.mark.slow
def test_gradient_runs_resume_weights_and_optimizer(options, base, tmp_path):
    class Crash(TrainerCallback):
        def on_step_begin(self, args, state, control, **_):
            if state.global_step == state.max_steps - 2:
                raise RuntimeError

    unbroken = trained(base, tmp_path / "unbroken", **options)
    with pytest.raises(RuntimeError):
        trained(base, tmp_path / "broken", callbacks=[Crash], **options)
    resumed = trained(base, tmp_path / "broken", **options)
    torch.testing.assert_close(resumed.model.state_dict(), unbroken.model.state_dict())
    assert [line["labels"] for line in resumed.summary["rounds"]] == [10, 20, 30]
    assert len(list((tmp_path / "broken").glob("checkpoint-*"))) == 1


@pytest.mark.parametrize("options", [{}, LORA], ids=["head", "lora"])
@pytest.mark.slow
def test_a_finished_run_asks_nothing_and_a_larger_budget_and_pool_continue_it(options, base, tmp_path):
    teacher, asked = counting_teacher()
    first, again = (trained(base, tmp_path, teachers=[teacher], label_budget=25, **options) for _ in range(2))
    torch.testing.assert_close(again.posterior.theta, first.posterior.theta)
    before = picks_of(tmp_path)
    assert len(asked) == 25
    first, again = (trained(base, tmp_path, teachers=[teacher], label_budget=28, **options) for _ in range(2))
    torch.testing.assert_close(again.posterior.theta, first.posterior.theta)
    assert len(asked) == first.posterior.labels == 28
    trained(base, tmp_path, teachers=[teacher], label_budget=50, train_dataset=tiny.rows(200)[::-1], **options)
    assert picks_of(tmp_path)[:25] == before and len(set(asked)) == len(asked) == 50


def test_a_lowered_budget_does_not_put_what_was_left_outstanding(base, tmp_path):
    with pytest.raises(ZeroDivisionError):
        trained(base, tmp_path, teachers=[Teacher("oracle", lambda pairs: 1 / 0)])
    teacher, asked = counting_teacher()
    trained(base, tmp_path, teachers=[teacher], label_budget=4)
    assert len(asked) == 4


@pytest.mark.slow
def test_another_model_or_mode_keeps_the_labels(base, tmp_path):
    teacher, asked = counting_teacher()
    other, heads = tiny.save_model(tmp_path / "other", "llama"), []
    for model, options in ((base, {}), (other, LORA), (base, LORA), (other, {})):
        trained(model, tmp_path / "run", teachers=[teacher], **options).save_model()
        reward = PessimisticReward.from_pretrained(tmp_path / "run")
        assert reward.model.config.model_type == ("llama" if model == other else "gemma3_text")
        heads.append(tuple(Posterior.load(tmp_path / "run").theta.tolist()))
    assert len(asked) == 30 and len(set(heads)) == 4


def test_text_that_changed_under_its_id_and_a_foreign_pool_are_caught(base, tmp_path):
    trained(base, tmp_path)
    changed = picks_of(tmp_path)[0][1]
    rows = [row | {"prompt": "what ?"} if row["id"] == changed else row for row in tiny.rows(80)]
    with pytest.raises(InputError, match=f"changed since.*'{changed}'"):
        trained(base, tmp_path, train_dataset=rows)
    with pytest.raises(InputError, match="none on a pair of this pool"):
        trained(base, tmp_path, train_dataset=tiny.rows(80, seed=9))


def test_a_second_writer_is_refused(base, tmp_path):
    with Ledger(tmp_path, create=True), pytest.raises(LedgerError, match="Another process is writing"):
        trained(base, tmp_path)
