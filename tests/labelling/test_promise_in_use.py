"""The promise, over what users really vary. It is held to the rows that are written. Every teacher is simulated."""

import json
import random
from pathlib import Path

import pytest

from dal_trl.ledger.store import Ledger
from tests.helpers import json_lines, write_jsonl

PROMISED = 0.1
TEACHERS = """
import random


def right(pairs):
    for pair in pairs:
        side = "a" if pair.response_a.endswith("good") else "b"
        yield {"tie": "tie", "pass": None}.get(pair.prompt.split()[0], side)


def rough(pairs):
    for pair in pairs:
        yield "ab"[pair.response_b.endswith("good") != (random.Random(pair.prompt).random() < 0.25)]
"""
ROSTER = """
ann: {kind: function, function: "promise_teachers.py:right", trusted: true}
bob: {kind: function, function: "promise_teachers.py:right", trusted: true, cost: 3}
judge: {kind: function, function: "promise_teachers.py:rough", cost: 0.02}
"""
CASES = {
    "misleading features": {},
    "ties": {"tie": 0.4},
    "passes": {"pass": 0.3},
    "the same text on both sides": {"same": 0.5},
    "duplicates": {"again": 0.5},
    "corrections": {"corrected": 0.3},
    "all of them": {"tie": 0.15, "pass": 0.1, "same": 0.2, "again": 0.2, "corrected": 0.2},
}


def pool(rng, shares, size=400):
    """Longer is better in chat, and worse in code."""
    rows = []
    for number in range(size):
        category = "code" if rng.random() < 0.3 else "chat"
        short = "x" * rng.randint(5, 40)
        long = "x" * rng.randint(60, 300)
        good, bad = (short, long) if category == "code" else (long, short)
        a, b = rng.sample([f"{good} good", f"{bad} poor"], 2)
        kind = next((name for name in ("tie", "pass", "same", "again") if rng.random() < shares.get(name, 0)), "plain")
        row = {"prompt": f"{kind} {rng.random()}", "response_a": a, "response_b": a if kind == "same" else b}
        row = rng.choice(rows) if kind == "again" and rows else row | {"category": category}
        rows.append(row | {"id": number})
    return rows


def cleaned(cli, shares, seed):
    rng = random.Random(seed)
    write_jsonl(Path("pool.jsonl"), pool(rng, shares))
    run = f"run-{seed}"
    command = f"label-pool pool.jsonl --teachers t.yaml --max_error {PROMISED} --output_dir {run} --output out.jsonl"
    result = cli(*command.split(), "--seed", seed)
    if "corrected" in shares:
        with Ledger(run, write=True) as ledger:
            for entry in ledger.entries(teacher="ann"):
                if entry.is_label and rng.random() < shares["corrected"]:
                    ledger.correct(entry, rng.choice([0.5, None]))
        result = cli(*command.split(), "--seed", seed)
    return json.loads(result[1]), json_lines(Path("out.jsonl").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_promise_holds_for_the_file_that_is_written(case, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("promise_teachers.py").write_text(TEACHERS)
    Path("t.yaml").write_text(ROSTER)
    broken = 0
    for seed in range(10):
        result, rows = cleaned(cli, CASES[case], seed)
        assert result["promise"]["is_kept"]
        assert result["label_error"]["value"] <= PROMISED
        decidable = [row for row in rows if row["prompt"].startswith(("plain", "again"))]
        wrong = [row for row in decidable if row["chosen"].endswith("poor")]
        assert not any(row["labelled_by"] in ("ann", "bob") for row in wrong)
        broken += len(wrong) > PROMISED * len(rows)
    assert broken <= 2  # at one in twenty, three or more come once in 87 tries
