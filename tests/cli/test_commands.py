"""Each command, as a user types it."""

import json
import sys

import pytest
from datasets import load_dataset
from trl import DPOConfig, DPOTrainer, SFTConfig, SFTTrainer

from dal_trl import PessimisticReward
from dal_trl.cli import COMMANDS
from dal_trl.cli.common import Parser
from tests import tiny
from tests.helpers import json_lines, labels_of, python, torchrun, write_jsonl

SIMULATED = """
sure: {kind: simulated, accuracy: 1, rationality: 3}
bad: {kind: simulated, accuracy: 0.5}
worse: {kind: simulated, accuracy: 0.3}
"""


@pytest.fixture
def train_flags(base, tmp_path):
    pool = write_jsonl(tmp_path / "pool.jsonl", tiny.rows(120))
    return ["train", "--model_name_or_path", base, "--dataset_name", pool, "--output_dir", tmp_path / "run"]


def test_train_holds_out_prompts_and_continues_and_its_labels_can_be_read_back(cli, train_flags, tmp_path, caplog):
    (tmp_path / "c.yaml").write_text("label_budget: 20\nquery_size: 10\nprior_precision: 2.5")
    code, out, _ = cli(*train_flags, "--config", tmp_path / "c.yaml")
    assert code == 0 and json.loads(out)["labels"] == 20 and "holding out" in caplog.text
    assert json.loads(cli(*train_flags, "--label_budget", 30)[1])["labels"] == 30
    labels = json_lines(cli("labels", tmp_path / "run")[1])
    assert list(labels[0]) == [
        "round",
        "pair_id",
        "teacher",
        "prompt",
        "response_a",
        "response_b",
        "category",
        "preference",
    ]
    for row in json_lines(cli("labels", tmp_path / "run", "--format", "trl")[1]):
        assert row["chosen"].split()[-1] in tiny.GOOD and row["rejected"].split()[-1] in tiny.BAD
    read_back = json.loads(cli("inspect", write_jsonl(tmp_path / "labels.jsonl", labels))[1])
    assert (read_back["labels"], read_back["teachers"], read_back["categories"]) == (30, ["dataset"], ["farm", "sea"])
    card = (tmp_path / "run" / "README.md").read_text()
    assert "| Label budget | 30 |" in card and "| 1 | votes | 30 |" in card and "Held-out accuracy" in card


def test_train_with_lora_flags_and_a_held_out_file(cli, train_flags, tmp_path):
    held = write_jsonl(tmp_path / "held.jsonl", tiny.rows(9, seed=1))
    lora = ["--use_peft", "--lora_r", 2, "--lora_target_modules", "q_proj", "v_proj"]
    assert cli(*train_flags, "--label_budget", 10, "--eval_dataset_name", held, *lora)[0] == 0
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert (summary["tune"], summary["pool_pairs"], summary["eval_pairs"]) == ("lora", 120, 9)
    assert PessimisticReward.from_pretrained(tmp_path / "run").posterior.labels == 10


@pytest.mark.slow
def test_train_under_torchrun_makes_the_same_picks(cli, train_flags, tmp_path):
    cli(*train_flags, "--label_budget", 60)
    out = torchrun(2, "-m", "dal_trl", *train_flags, "--label_budget", 60, "--output_dir", tmp_path / "two")
    assert out.count('"labels": 60') == 1
    assert labels_of(tmp_path / "two") == labels_of(tmp_path / "run")


def test_people_from_waiting_to_finished(cli, train_flags, tmp_path):
    (tmp_path / "t.yaml").write_text("- {name: ann, kind: person, cost: 2, format: label_studio}")
    command, run = [*train_flags, "--label_budget", 4, "--teachers", tmp_path / "t.yaml"], tmp_path / "run"
    code, out, _ = cli(*command)
    with open(json.loads(out)["waiting_for"]["ann"]["files"][0]) as file:
        answers = [{"task": task["data"]["task"], "answer": "a"} for task in json.load(file)]
    assert (
        code == 0
        and "3 tasks are outstanding" in cli("import", run, write_jsonl(tmp_path / "a.jsonl", answers[:1]))[1]
    )
    ann = json.loads(cli("status", run, "--json")[1])["teachers"]["ann"]
    assert (ann["answered"], ann["outstanding"], ann["spent"], ann["promised"]) == (1, 3, 2, 6)
    assert cli("status", run)[1].splitlines()[2].split()[:3] == ["ann", "1", "3"]
    assert json.loads(cli(*command)[1])["status"] == "waiting"
    cli("import", run, write_jsonl(tmp_path / "a.jsonl", answers))
    assert json.loads(cli(*command)[1])["status"] == "finished"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--label_budget", 500], "Lower the budget"),
        (["--dataset_name", "missing.jsonl"], "no file missing.jsonl"),
        (["--dataset_name", "nobody/nothing"], "not a local file"),
        (["--model_name_or_path", "./nowhere"], "no model folder"),
        (["--model_name_or_path", "nobody/nothing"], "cannot be loaded"),
        (["--label_budgt", 5], "label_budgt"),
        (["--config", "missing.yaml"], "cannot be read"),
        (["--columns", "question"], "OURS=YOURS"),
    ],
)
def test_a_mistake_gets_one_message_and_exit_2(flags, message, cli, train_flags):
    code, out, err = cli(*train_flags, *flags)
    assert (code, out) == (2, "") and message in err and err.count("dal-trl: error") == 1


@pytest.mark.parametrize("command", ["status", "labels", "report"])
def test_a_folder_that_is_no_run(command, cli, tmp_path):
    code, _, err = cli(command, tmp_path)
    assert code == 2 and "output_dir" in err and not list(tmp_path.iterdir())


def test_a_missing_extra_is_named(cli, train_flags, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "openai", None)
    (tmp_path / "t.yaml").write_text("- {name: j, kind: openai, model: m, base_url: 'http://127.0.0.1:9/v1'}")
    code, _, err = cli(*train_flags, "--label_budget", 4, "--teachers", tmp_path / "t.yaml")
    assert code == 2 and "`openai` extra" in err


def test_importing_the_package_and_reading_a_file_load_nothing_heavy():
    probe = "import sys, dal_trl.cli.inspect, dal_trl.cli.status; print({'torch', 'numpy'} & set(sys.modules))"
    assert python("-c", probe).strip() == "set()"
    assert "best-of-n" in python("-m", "dal_trl", "--help")


def voted_rows():
    rows = tiny.unlabelled(200)
    for number, row in enumerate(rows):
        truth, other = "ab" if number % 2 else "ba"
        row["votes"] = {"good": truth, "fine": other if number % 7 == 0 else truth, "lefty": "a", "wrong": other}
        row["votes"]["also"] = other if number % 5 == 0 else truth
        row["gold"] = truth if number < 60 else None
    return rows


def test_teachers_from_wide_or_long_votes_with_or_without_a_model(cli, base, tmp_path):
    rows = voted_rows()
    wide = write_jsonl(tmp_path / "wide.jsonl", rows)
    long = [
        {"id": row["id"], "category": row["category"], "gold": row["gold"], "teacher": teacher, "vote": vote}
        for row in rows
        for teacher, vote in row["votes"].items()
    ]
    ratings = json.loads(cli("teachers", wide, "--json")[1])
    assert ratings == json.loads(cli("teachers", write_jsonl(tmp_path / "long.jsonl", long), "--json")[1])
    assert list(ratings) == ["good", "fine", "also", "lefty", "wrong"] and set(ratings["good"]["categories"]) == {
        "farm",
        "sea",
    }
    assert all(r["interval"][0] < r["overall"] < r["interval"][1] for r in ratings.values())
    printed = cli("teachers", wide)[1]
    assert "lefty always picks one side" in printed and "wrong is reliably wrong" in printed
    assert list(json.loads(cli("teachers", wide, "--json", "--model_name_or_path", base)[1])) == list(ratings)
    paper = json.loads(cli("teachers", wide, "--json", "--model_name_or_path", base, "--method", "paper")[1])
    assert [sum(r["categories"].values()) for r in paper.values()] == pytest.approx([10] * 5, abs=1e-3)


@pytest.mark.slow
def test_compare_reports_a_gain_only_where_there_is_one(cli, base, tmp_path):
    flags = ["compare", write_jsonl(tmp_path / "pool.jsonl", tiny.rows(500)), "--model_name_or_path", base]
    (tmp_path / "t.yaml").write_text(SIMULATED)
    found = json.loads(cli(*flags, "--teachers", tmp_path / "t.yaml", "--seeds", 12, "--json")[1])
    assert found["dual"]["verdict"] == "gain"
    assert found["dual"]["to_match_95"][0] <= found["dual"]["to_match"] < found["labels"][-1]
    assert "random: no gain" in cli(*flags, "--strategies", "random", "--seeds", 3)[1]


def test_score_and_best_of_n_agree_with_python_and_feed_trl(cli, base, finished_run, tmp_path):
    rows = [
        {"prompt": r["prompt"], "responses": [r["rejected"], r["chosen"], " so"][: 2 + n % 2]}
        for n, r in enumerate(tiny.rows(4))
    ]
    file, reward = write_jsonl(tmp_path / "candidates.jsonl", rows), PessimisticReward.from_pretrained(finished_run, 2)
    scored = json_lines(cli("score", finished_run, file, "--pessimism", 2)[1])
    expected = reward.rewards([line["prompt"] for line in scored], [line["completion"] for line in scored])
    assert len(scored) == 10 and [line["lower"] for line in scored] == pytest.approx(expected.lower.tolist())
    picks = [line["index"] for line in json_lines(cli("best-of-n", finished_run, file, "--pessimism", 2)[1])]
    assert picks == reward.best_of_n([row["prompt"] for row in rows], [row["responses"] for row in rows])
    for form, trainer, config in (("sft", SFTTrainer, SFTConfig), ("dpo", DPOTrainer, DPOConfig)):
        output = tmp_path / f"{form}.jsonl"
        generating = ["--policy", base, "--n", 3, "--max_new_tokens", 4]
        assert cli("best-of-n", finished_run, file, "--format", form, "--output", output, *generating)[0] == 0
        dataset = load_dataset("json", data_files=str(output), split="train", cache_dir=str(tmp_path))
        args = config(str(tmp_path), max_steps=1, use_cpu=True, bf16=False, save_strategy="no")
        assert len(dataset) == 4 and trainer(base, args=args, train_dataset=dataset).train().training_loss > 0
    code, _, err = cli("best-of-n", finished_run, write_jsonl(file, [{"prompt": "so", "responses": []}]))
    assert code == 2 and "line 1: the list of candidates is empty" in err


def test_the_held_out_set_has_its_own_split_and_config(cli, base, tmp_path, monkeypatch):
    monkeypatch.setenv("HF_DATASETS_CACHE", str(tmp_path / "datasets"))
    pool, other = tmp_path / "pool", tmp_path / "other"
    for folder, name, count in ((pool, "train", 30), (pool, "validation", 7), (other, "test", 5)):
        folder.mkdir(exist_ok=True)
        write_jsonl(folder / f"{name}.jsonl", tiny.rows(count, seed=count))
    files = [{"split": name, "path": f"{name}.jsonl"} for name in ("train", "validation")]
    (pool / "README.md").write_text(f"---\nconfigs: {json.dumps([{'config_name': 'own', 'data_files': files}])}\n---")
    flags = ["--model_name_or_path", base, "--dataset_name", pool, "--dataset_config", "own", "--label_budget", 10]
    for held_out, count in ((["--dataset_test_split", "validation"], 7), (["--eval_dataset_name", other], 5)):
        assert cli("train", *flags, *held_out, "--output_dir", tmp_path / str(count))[0] == 0
        assert json.loads((tmp_path / str(count) / "summary.json").read_text())["eval_pairs"] == count


@pytest.mark.parametrize("command", [name for name in COMMANDS if name != "train"])
def test_every_flag_has_its_help(command, cli, monkeypatch):
    parsers = []
    monkeypatch.setattr(Parser, "print_help", lambda parser: parsers.append(parser))
    with pytest.raises(SystemExit):
        cli(command, "--help")
    assert [action.dest for action in parsers[0]._actions if not action.help] == []
