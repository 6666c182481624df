"""Runs that are killed with SIGKILL at many points, and started again until they finish.

Usage: MODEL FOLDER head|lora. Each attempt is a fork, which saves importing TRL again.
"""

import os
import signal
import sys
from pathlib import Path

from peft import LoraConfig

from dal_trl import Teacher
from dal_trl.ledger.store import Ledger
from tests import tiny
from tests.helpers import labels_of, make_trainer

model, folder, tune = sys.argv[1], Path(sys.argv[2]), sys.argv[3]
# Kills are aimed at the ledger's statements, at files being moved into place, and at weights being saved.
TARGETS = {"execute", "executemany", "executescript", "replace", "serialize_file", "write_record"}


def train(run, kill_at=None):
    def ask(pairs):
        for pair in pairs:
            if any((label["pair_id"], label["teacher"]) == (pair.id, "sure") for label in labels_of(run)):
                (folder / "bought twice").touch()
            yield from tiny.oracle([pair])

    def count_down(frame, event, function):
        nonlocal kill_at
        if event == "c_return" and function.__name__ in TARGETS and not isinstance(function.__self__, str):
            kill_at -= 1
            if not kill_at:
                os.kill(os.getpid(), signal.SIGKILL)

    teachers = [Teacher("sure", ask), Teacher("shy", lambda pairs: [None if p.id[-1] < "5" else "a" for p in pairs])]
    options = (
        {"peft_config": LoraConfig(r=2, target_modules=["q_proj"]), "num_train_epochs": 1} if tune == "lora" else {}
    )
    trainer = make_trainer(model, run, teachers=teachers, label_budget=40, feature_cache_dir=f"{run}-cache", **options)
    sys.setprofile(count_down if kill_at else None)
    trainer.train()
    trainer.save_model()


def attempt(run, kill_at=None):
    """Whether it was killed."""
    if not (child := os.fork()):
        train(run, kill_at)
        os._exit(0)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert code in (0, -signal.SIGKILL), code
    return code != 0


attempt(folder / "unbroken")
kills = 0
while attempt(folder / "killed", kill_at=1 + kills * (kills + 3) // 2):
    kills += 1
with Ledger(folder / "killed", write=True):
    print(kills)
