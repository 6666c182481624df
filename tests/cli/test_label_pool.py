"""`dal-trl label-pool`, with no model. Every teacher here is simulated."""

import csv
import json
import random
import threading
from pathlib import Path

import pytest
from datasets import Dataset, load_dataset
from trl import DPOConfig, DPOTrainer

from dal_trl.data.formats.rows import read_rows
from tests import tiny
from tests.helpers import json_lines, labels_of, python, write_jsonl
from tests.people.page_client import client_for, tasks_of
from tests.people.sheets import answered, save_sheet, tasks_in

TEACHERS = """
from tests import tiny


def expert(pairs):
    return ["tie" if pair.id.endswith("77") else side for pair, side in zip(pairs, tiny.oracle(pairs))]
"""


def noisy(count=200):
    """A fifth of the rows are the wrong way round. Chosen responses tend to be longer."""
    rng, rows = random.Random(0), []
    for row in tiny.rows(count):
        sides = [(" so" * rng.randrange(8) + row["chosen"], "good"), (row["rejected"], "bad")]
        (chosen, first), (rejected, second) = sides[:: -1 if rng.random() < 0.2 else 1]
        rows.append(row | {"chosen": chosen, "rejected": rejected, "model_chosen": first, "model_rejected": second})
    return rows


def share_right(rows):
    return sum(row["chosen"].split()[-1] in tiny.GOOD for row in rows) / len(rows)


@pytest.fixture
def label(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my_teachers.py").write_text(TEACHERS)
    (tmp_path / "t.yaml").write_text("expert: {kind: function, function: 'my_teachers.py:expert', trusted: true}")
    write_jsonl(tmp_path / "pool.jsonl", noisy())

    def run(*flags, file="pool.jsonl", output="out.jsonl", teachers="t.yaml"):
        code, out, _ = found = cli(
            "label-pool", file, "--teachers", teachers, "--output_dir", "run", "--output", output, *flags
        )
        if code or "--dry_run" in flags:
            return found
        return json.loads(out), [dict(row.raw) for row in read_rows(output)]

    return run


def test_a_file_is_cleaned_and_keeps_its_rows(label, caplog):
    result, rows = label("--label_budget", 50, "--query_size", 10)
    given = {row["id"]: row for row in noisy()}
    assert share_right(rows) > share_right(noisy()) + 0.08 and result["spend"] == 50
    assert [row["id"] for row in rows] == [name for name in given if name in {row["id"] for row in rows}]
    for row in rows:
        assert row["turned_round"] == (row["chosen"] != given[row["id"]]["chosen"]) and row["category"]
        assert (row["model_chosen"] == "good") == (row["chosen"].split()[-1] in tiny.GOOD)
    assert {"expert", "dataset"} <= {row["labelled_by"] for row in rows}
    assert len(rows) + sum(result["left_out"].values()) == 200
    assert "The file's own labels would differ" in " ".join(caplog.text.split())
    assert result["label_error"]["low"] < result["label_error"]["high"] and result["label_error"]["labels"] >= 10


def test_a_trusted_tie_is_left_out_and_said_to_be(label):
    result, rows = label("--label_budget", 200)
    assert result["left_out"] == {"that the trusted teachers call a tie": 2} and share_right(rows) == 1


def test_a_promise_that_outlasts_its_budget_is_kept_on_resuming(label, caplog):
    result, _ = label("--max_error", 0.04, "--cost_budget", 40)
    assert not result["promise"]["is_kept"] and "The rest would cost about" in " ".join(caplog.text.split())
    result, rows = label("--max_error", 0.04)
    assert result["promise"]["is_kept"] and share_right(rows) >= 0.96 and result["spend"] < 190
    assert label("--max_error", 0.04) == (result, rows) and "disagree with each other" in " ".join(caplog.text.split())


@pytest.mark.parametrize("output", ["out.csv", "out.parquet", "out.json"])
def test_a_label_column_is_mended_in_the_files_own_words(label, tmp_path, output):
    with (tmp_path / "pool.csv").open("w", newline="") as file:
        rows = [["=1+1", f"so {n}", "so kind", "rude", "Left" if n % 5 else "Right"] for n in range(30)]
        csv.writer(file).writerows([["Note", "Prompt", "Response A", "Response B", "Winner"], *rows])
    _, found = label("--label_budget", 30, file="pool.csv", output=output)
    assert {row["Winner"] for row in found} == {"Left"} and len(found) == 30
    assert found[0]["Note"] == ("'=1+1" if output == "out.csv" else "=1+1")


def test_an_import_and_a_withdrawal_show_in_the_next_export(label, cli, tmp_path):
    def exported():
        return json_lines(cli("labels", "run", "--format", "file")[1])

    (tmp_path / "ann.yaml").write_text("ann: {kind: person, format: csv}")
    result, first = label("--label_budget", 60, teachers="ann.yaml")
    sheet = tmp_path / result["waiting_for"]["ann"]["files"][0]
    save_sheet(sheet, answered(tasks := tasks_in(sheet)))
    cli("import", "run", sheet)
    checked = [row for row in exported() if row["labelled_by"] == "ann"]
    assert len(checked) == len(tasks) and share_right(checked) == 1 and any(row["turned_round"] for row in checked)
    cli("withdraw", "run", "--teacher", "ann")
    assert exported() == first
    cli("withdraw", "run", "--teacher", "dataset")
    assert not any(row["labelled_by"] == "dataset" for row in exported())


def test_n_responses_and_a_models_features(label, tmp_path, deep):
    rows = [
        {"prompt": f"{r['prompt']} {n}", "responses": [r["rejected"], r["chosen"], " so lazy"], "n": n}
        for n, r in enumerate(tiny.rows(20))
    ]
    file = write_jsonl(tmp_path / "sets.jsonl", rows)
    for flags in ([], ["--model_name_or_path", deep]):
        _, found = label("--label_budget", 60, *flags, file=file)
        assert share_right(found) == 1 and [row["n"] for row in found] == list(range(20))


def test_a_dry_run_asks_nobody(label, tmp_path):
    assert "expert   function  30" in label("--cost_budget", 30, "--dry_run")[1] and not (tmp_path / "run").exists()


def test_with_nobody_trusted_it_says_that_the_error_cannot_be_measured(label, tmp_path, caplog):
    (tmp_path / "j.yaml").write_text("judge: {kind: function, function: 'my_teachers.py:expert'}")
    assert label("--label_budget", 30, teachers="j.yaml")[0]["label_error"] is None
    assert "cannot be measured, since nobody is trusted" in " ".join(caplog.text.split())
    assert "--trusted NAME" in label("--max_error", 0.1, teachers="j.yaml")[2]


@pytest.mark.parametrize(
    ("flags", "output", "message"),
    [
        ([], "out.jsonl", "no budget"),
        (["--max_error", 5], "out.jsonl", "such as 0.05"),
        ([], "out.xlsx", ".parquet"),
        ([], "pool.jsonl", "overwrite"),
    ],
)
def test_bad_flags(label, flags, output, message):
    assert message in label(*flags, output=output)[2]


def test_it_needs_neither_trl_nor_transformers(label, tmp_path):
    (tmp_path / "t.yaml").write_text("judge: {kind: simulated}")
    flags = ["label-pool", "pool.jsonl", "--teachers=t.yaml", "--output_dir=run", "--label_budget=9"]
    code = f"import sys, dal_trl.cli as c; print(c.main({flags}), {{'trl', 'transformers'}} & set(sys.modules))"
    assert python("-c", code, cwd=tmp_path).endswith("0 set()\n")


def test_a_stopped_run_is_shown_as_it_stands(label, cli, tmp_path):
    label("--label_budget", 30)
    for name in ("summary.json", "diagnostics.json", "verdicts.jsonl", "pool-verdicts.jsonl"):
        (tmp_path / "run" / name).unlink()
    assert json.loads(cli("teachers", "run", "--json")[1])["expert"]["votes"] == 30
    assert cli("report", "run")[0] == 0 and "has not finished" in (tmp_path / "run" / "report.html").read_text()
    assert len(json_lines(cli("labels", "run", "--format", "dpo")[1])) > 190


def test_a_file_that_is_cleaned_on_the_page_trains_in_dpo(label, base, tmp_path):
    def answer():
        client = client_for(tmp_path / "run", "me")
        for task in tasks_of(client):
            client.post(
                "answer", json={"task": task["id"], "answer": "ab"[task["b"][0]["text"].split()[-1] in tiny.GOOD]}
            )

    (person := threading.Thread(target=answer, daemon=True)).start()
    _, rows = label("--label_budget", 50, teachers="me")
    person.join()
    assert share_right(rows) > share_right(noisy()) + 0.05 and len(labels_of(tmp_path / "run")) == 250
    cleaned = load_dataset("json", data_files="out.jsonl", split="train", cache_dir=tmp_path / "cache")
    args = DPOConfig(
        "dpo", max_steps=12, learning_rate=1e-2, use_cpu=True, bf16=False, report_to=[], save_strategy="no"
    )
    assert (
        isinstance(cleaned, Dataset)
        and DPOTrainer(base, args=args, train_dataset=cleaned).train().training_loss < 0.69
    )


def test_the_report_leads_with_the_rows_and_names_the_file_and_the_next_command(tmp_path, cli):
    teachers = tmp_path / "teachers.yaml"
    teachers.write_text(
        "- {name: expert, kind: simulated, accuracy: 0.9, trusted: true}\n"
        "- {name: judge, kind: simulated, accuracy: 0.8, cost: 0.02}"
    )
    rows = tiny.rows(100) + [{"prompt": "Hi.", "chosen": " same", "rejected": " same", "id": "alike"}]
    flags = ["--teachers", teachers, "--cost_budget", 40, "--output_dir", tmp_path / "run"]
    cli("label-pool", write_jsonl(tmp_path / "pool.jsonl", rows), *flags, "--output", tmp_path / "clean.jsonl")
    written = json_lines((tmp_path / "clean.jsonl").read_text())
    turned = sum(row["turned_round"] for row in written)
    page = (tmp_path / "run" / "report.html").read_text()
    lead = f"{len(written)} rows are written to {tmp_path / 'clean.jsonl'}, with {turned} turned round and "
    assert f"{lead}{101 - len(written)} left out." in page
    assert f"dal-trl labels {tmp_path / 'run'} --format dpo" in page
    assert not any(words in page for words in ("Keep paying", "Longer wins", "is worth"))


@pytest.mark.slow
def test_the_labels_of_a_run_that_was_killed_can_be_exported(tmp_path, cli):
    (tmp_path / "ask.py").write_text(
        "import os\nasked = []\n\ndef ask(pairs):\n    for pair in pairs:\n        asked.append(pair)\n"
        "        if len(asked) > 25:\n            os._exit(0)\n"
        "        yield 'a' if pair.response_a.split()[-1] in 'rude wrong vague lazy false' else 'b'\n"
    )
    teachers = tmp_path / "teachers.yaml"
    teachers.write_text(f"- {{name: expert, kind: function, function: '{tmp_path}/ask.py:ask', trusted: true}}")
    flags = ["--teachers", teachers, "--label_budget", 60, "--output_dir", tmp_path / "run"]
    python("-m", "dal_trl", "label-pool", write_jsonl(tmp_path / "pool.jsonl", tiny.rows(100)), *flags)
    code, out, err = cli("labels", tmp_path / "run", "--format", "file")
    assert code == 0, err
    checked = [row for row in json_lines(out) if row["labelled_by"] == "expert"]
    assert len(checked) == 25
    assert all(row["turned_round"] and row["chosen"].split()[-1] in tiny.BAD for row in checked)
    assert "--format file" in Path(cli("report", tmp_path / "run")[1].strip()).read_text()
