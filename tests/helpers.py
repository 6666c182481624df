import dataclasses
import json
import os
import subprocess
import sys
from pathlib import Path

from dal_trl import ActiveRewardConfig, ActiveRewardTrainer, Teacher
from dal_trl.ledger.store import Ledger
from dal_trl.ledger.views import labels
from recipes.benchmarks.common import free_port
from tests import tiny

ROOT = Path(__file__).parent.parent
SETTINGS = {field.name for field in dataclasses.fields(ActiveRewardConfig)}


def make_trainer(model, output_dir, **options):
    """Options are config fields or trainer arguments."""
    defaults = {"label_budget": 30, "query_size": 10, "save_strategy": "no", "disable_tqdm": True}
    defaults["write_report"] = False
    args = ActiveRewardConfig(str(output_dir), **defaults | {k: v for k, v in options.items() if k in SETTINGS})
    arguments = {key: value for key, value in options.items() if key not in SETTINGS}
    return ActiveRewardTrainer(model, args, **{"train_dataset": tiny.pool(80)} | arguments)


def trained(model, output_dir, **options):
    trainer = make_trainer(model, output_dir, **options)
    trainer.train()
    return trainer


def labels_of(run):
    with Ledger(run) as ledger:
        return list(labels(ledger))


def picks_of(run):
    return [(label["round"], label["pair_id"], label["teacher"]) for label in labels_of(run)]


def counting_teacher(name="oracle", **terms):
    """A teacher who is always right, and the ids it has been asked about."""
    asked = []

    def ask(pairs):
        asked.extend(pair.id for pair in pairs)
        return tiny.oracle(pairs)

    return Teacher(name, ask, **terms), asked


def write_jsonl(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


def python(*arguments, cwd=ROOT):
    """Run Python in a process of its own, and return its stdout."""
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    return _output_of([sys.executable, *arguments], cwd, {"PYTHONPATH": path})


def torchrun(ranks, *arguments):
    address = ["--master_addr=127.0.0.1", f"--master_port={free_port()}"]
    return python("-m", "torch.distributed.run", f"--nproc_per_node={ranks}", *address, *arguments)


def shell(*arguments, cwd=ROOT, **variables):
    """Run bash with this environment's programs first in its path, and return its stdout."""
    paths = {"PATH": [str(Path(sys.executable).parent)], "PYTHONPATH": [str(ROOT)]}
    variables |= {name: os.pathsep.join(filter(None, [*first, os.environ.get(name)])) for name, first in paths.items()}
    return _output_of(["bash", *arguments], cwd, variables)


def _output_of(command, cwd, variables):
    done = subprocess.run(
        list(map(str, command)), cwd=cwd, env=os.environ | variables, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done.stdout
