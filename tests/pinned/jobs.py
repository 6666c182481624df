"""Whole jobs on tiny models: what they bought, stored and said."""

import contextlib
import io
import json
import re
from pathlib import Path

from dal_trl import PessimisticReward, Signal, SimulatedTeacher
from dal_trl.cli import main
from tests import tiny
from tests.fixtures.make_pool_and_online_runs import TEACHERS, noisy_rows, train_online
from tests.fixtures.make_runs import PROBE
from tests.helpers import json_lines, picks_of, trained, write_jsonl
from tests.people.sheets import answered, save_sheet, tasks_in

SIGNALS = [Signal("length", lambda completions: list(map(len, completions)))]
TRAINERS = {
    "a head, with held-out pairs": {"eval_dataset": tiny.rows(40, seed=1)},
    "a head, with signals": {"signals": SIGNALS, "readout": "middle"},
    "a tuned backbone": {"tune": "lora"},
    "a reward and a pool's labels": {"goal": "labels"},
}


def printed(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main([str(argument) for argument in arguments]) == 0
    return output.getvalue()


def left_by(run):
    page = Path(printed("report", run).strip()).read_text(encoding="utf-8")
    return {
        "picks": picks_of(run),
        "files": {file.name: json.loads(file.read_text()) for file in Path(run).glob("*.json") if _is_ours(file)},
        "export": json_lines(printed("labels", run, "--format", "dpo")),
        "ratings": json.loads(printed("teachers", run, "--json")),
        "status": printed("status", run),
        "report": re.sub(r'src="[^"]*"', "", page).split(),
    }


def _is_ours(file):
    return file.name in ("summary.json", "diagnostics.json")


def training(name):
    """In two goes, so that the second replays the first."""
    options = TRAINERS[name] | {"trusted": ["expert"]}
    for budget in (30, 90):
        teachers = [SimulatedTeacher("expert", 0.95), SimulatedTeacher("judge", 0.7, cost=0.5)]
        trained("base", "run", teachers=teachers, label_budget=budget, **options).save_model()
    rewards = PessimisticReward.from_pretrained("run", 1.0, signals=options.get("signals")).rewards(*PROBE)
    return left_by("run") | {"rewards": rewards.lower, "card": Path("run", "README.md").read_text().split()}


def online():
    train_online(20)
    train_online(40, first_seed=10)
    return left_by("online") | {"rewards": PessimisticReward.from_pretrained("online", 1.0).rewards(*PROBE).lower}


def labelling(teachers, *flags):
    rows = noisy_rows()
    write_jsonl(Path("pool.jsonl"), rows + [row | {"id": f"again-{row['id']}"} for row in rows[:5]])
    Path("teachers.yaml").write_text(teachers)
    command = ["label-pool", "pool.jsonl", "--teachers", "teachers.yaml", "--output_dir", "run", "--query_size", 8]
    results = [json.loads(printed(*command, *flags))]
    while waiting := results[-1].get("waiting_for"):
        sheet = Path(waiting["ann"]["files"][0])
        save_sheet(sheet, answered(tasks_in(sheet)))
        results.append(json.loads(printed(*command, *flags)))
    found = left_by("run") | {"results": [result | {"waiting_for": None} for result in results]}
    printed("withdraw", "run", "--teacher", "judge")
    found["after a withdrawal"] = left_by("run")
    for file in Path("run").glob("*.json*"):
        file.unlink()
    return found | {"from the ledger alone": left_by("run")}


JOBS = {
    **{name: lambda name=name: training(name) for name in TRAINERS},
    "an online reward": online,
    "a pool, to a promise": lambda: labelling(TEACHERS, "--max_error", 0.15),
    "a pool, with a person": lambda: labelling(
        "ann: {kind: person, format: csv}\njudge: {kind: simulated, cost: 0.05}", "--cost_budget", 20
    ),
}
