"""Signals through a whole run and every way of scoring. The rating server is a stub, and teachers are simulated."""

import json
import random
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import torch
from datasets import Dataset
from fastapi.testclient import TestClient
from transformers import AutoModelForSequenceClassification
from trl import GRPOConfig, GRPOTrainer

from dal_trl import ColumnSignal, Person, PessimisticReward, RatingSignal, RewardModelSignal, Signal
from dal_trl.data.records import uniform_from
from dal_trl.errors import InputError, TeacherError
from dal_trl.report.page import write_report
from dal_trl.serving.app import make_app
from tests import tiny
from tests.helpers import json_lines, labels_of, make_trainer, trained, write_jsonl


def hidden(prompts, completions, **_):
    """A quality that the text does not show."""
    return [10 * uniform_from(prompt, completion) for prompt, completion in zip(prompts, completions, strict=True)]


def noise(completions):
    return [uniform_from("noise", completion) for completion in completions]


def rows(count, seed=0):
    found = tiny.unlabelled(count, seed)
    for row in found:
        a, b = hidden([row["prompt"]] * 2, [row["response_a"], row["response_b"]])
        row |= {"preference": "ab"[b > a], "quality_a": a, "quality_b": b}
    return found


POOLS = {"train_dataset": rows(200), "eval_dataset": rows(100, 1), "label_budget": 60, "query_size": 30}
FUNCTIONS = [Signal("hidden", hidden), Signal("noise", noise)]


@pytest.fixture(scope="module")
def run(deep, finished_run, tmp_path_factory):
    signals = [*FUNCTIONS, RewardModelSignal("rm", finished_run)]
    trainer = trained(deep, tmp_path_factory.mktemp("signals"), signals=signals, readout="middle", **POOLS)
    trainer.save_model()
    return trainer


def test_weights_are_learned_and_reported(run):
    found = run.summary["signals"]
    assert run.summary["eval_accuracy"] > 0.9 and found["hidden"]["alone"]["value"] == 1
    assert found["hidden"]["low"] > found["noise"]["high"] and not found["hidden"]["can_be_dropped"]
    assert run.evaluate()["eval_accuracy"] == run.summary["eval_accuracy"]
    assert "reward_weights=[" in write_report([run.args.output_dir]).read_text()


def test_the_reward_is_the_model_plus_the_signals_in_their_own_units(run):
    def shifted(prompts, completions):
        return [score + 3 for score in hidden(prompts, completions)]

    texts, folder = (["what ?"], [" kind"]), run.args.output_dir
    plain, moved = (
        PessimisticReward.from_pretrained(folder, signals=[Signal("hidden", function), FUNCTIONS[1]])
        for function in (hidden, shifted)
    )
    gap = float(moved.rewards(*texts).mean - plain.rewards(*texts).mean)
    assert gap == pytest.approx(3 * run.summary["signals"]["hidden"]["own_weight"], rel=1e-3)
    overall, unknown, known = (
        plain.rewards(*texts, columns={"category": [name]}).mean for name in (None, "air", "sea")
    )
    assert overall == unknown != known


def test_no_loader_scores_without_them(run):
    folder = run.args.output_dir
    with pytest.raises(InputError, match="needs the signal 'hidden'"):
        PessimisticReward.from_pretrained(folder)
    with pytest.raises(ValueError, match="PessimisticReward"):
        AutoModelForSequenceClassification.from_pretrained(folder, trust_remote_code=True)
    with pytest.raises(InputError, match="run with signals"):
        RewardModelSignal("again", folder).prepare()
    with pytest.raises(InputError, match="PPO"):
        PessimisticReward.from_pretrained(folder, signals=FUNCTIONS).as_ppo_model()


def test_grpo_the_server_and_the_command_give_the_same_scores(run, base, tmp_path, cli):
    reward, seen = PessimisticReward.from_pretrained(run.args.output_dir, signals=FUNCTIONS), []
    function = reward.as_reward_func()

    def watched(prompts, completions, category, **rest):
        seen.append((prompts, completions, category, function(prompts, completions, category=category, **rest)))
        return seen[-1][-1]

    sizes = {"max_steps": 1, "per_device_train_batch_size": 4, "num_generations": 2, "max_completion_length": 4}
    args = GRPOConfig(str(tmp_path), use_cpu=True, bf16=False, save_strategy="no", **sizes)
    dataset = Dataset.from_list([{"prompt": row["prompt"], "category": row["category"]} for row in tiny.rows(4)])
    GRPOTrainer(base, watched, args, dataset).train()
    prompts, completions, category, given = seen[0]
    with TestClient(make_app(reward)) as client:
        body = {"prompts": prompts, "completions": completions, "columns": {"category": category}}
        assert client.post("/rewards", json=body).json()["lower"] == pytest.approx(given, abs=1e-3)
    (tmp_path / "s.yaml").write_text(
        "".join(f"{n}: {{kind: function, function: '{__file__}:{n}'}}\n" for n in ("hidden", "noise"))
    )
    lines = [
        dict(zip(("prompt", "completion", "category"), one, strict=True)) for one in zip(*seen[0][:3], strict=True)
    ]
    out = cli(
        "score", run.args.output_dir, write_jsonl(tmp_path / "t.jsonl", lines), "--signals", tmp_path / "s.yaml"
    )[1]
    assert [line["lower"] for line in json_lines(out)] == pytest.approx(given, abs=1e-3)


def test_with_no_labels_it_is_the_scaled_equal_sum(base, tmp_path):
    trainer = trained(base, tmp_path, signals=FUNCTIONS, teachers=[Person("ann")], train_dataset=rows(50))
    theta = trainer.posterior.theta
    assert theta[16] == pytest.approx(theta[17]) and theta[16] > 0 and not theta[:16].any() and not theta[18:].any()


@pytest.mark.parametrize("form", ["sides", "ranked", "lists", "one a row"])
@pytest.mark.slow
def test_a_column_follows_its_response_however_the_row_is_turned(form, base, tmp_path, cli):
    def reshaped(row):
        (low, worse), (high, better) = sorted((row[f"quality_{side}"], row[f"response_{side}"]) for side in "ab")
        prompt, both = {"prompt": f"{row['id']} {row['prompt']}"}, ((better, high, 1), (worse, low, 0))
        return {
            "sides": [row],
            "ranked": [
                prompt | {"chosen": better, "rejected": worse, "chosen_quality": high, "rejected_quality": low}
            ],
            "lists": [prompt | {"responses": [better, worse], "scores": [1, 0], "quality": [high, low]}],
            "one a row": [prompt | {"response": text, "quality": value, "score": won} for text, value, won in both],
        }[form]

    pool, held = ([one for row in POOLS[name] for one in reshaped(row)] for name in ("train_dataset", "eval_dataset"))
    trainer = trained(base, tmp_path, signals=[ColumnSignal("quality")], train_dataset=pool, eval_dataset=held)
    trainer.save_model()
    assert trainer.summary["signals"]["quality"]["alone"]["value"] == 1
    file = write_jsonl(
        tmp_path / "c.jsonl", [{"prompt": "?", "responses": [" so", " it", " to"], "quality": [1, 90, 2]}]
    )
    assert json.loads(cli("best-of-n", tmp_path, file, "--pessimism", 0)[1])["index"] == 1


@pytest.mark.parametrize("tuning", [{"tune": "lora"}, {"tune": "full"}])
@pytest.mark.slow
def test_a_backbone_is_tuned_beside_them(tuning, base, tmp_path):
    trainer = trained(base, tmp_path, signals=FUNCTIONS, **POOLS, **tuning)
    trainer.save_model()
    reward = PessimisticReward.from_pretrained(tmp_path, signals=FUNCTIONS)
    torch.testing.assert_close(reward.posterior.theta, trainer.posterior.theta)
    assert trainer.summary["eval_accuracy"] > 0.8
    with pytest.raises((ValueError, OSError)):
        AutoModelForSequenceClassification.from_pretrained(next(tmp_path.glob("checkpoint-*")))
    assert trained(base, tmp_path, signals=FUNCTIONS, **POOLS | {"label_budget": 90}, **tuning).summary["labels"] == 90


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda completions: [float("nan")] * len(completions), "gave NaN"),
        (lambda completions: [1.0], "returned 1 scores"),
        (lambda completions: [2.0] * len(completions), "is constant"),
        (lambda completions: [None] * len(completions), "None for every"),
        (lambda completions, answer: [], "cannot be called"),
    ],
)
def test_a_faulty_signal_is_named_before_anything_is_bought(function, message, base, tmp_path, rater):
    with pytest.raises(InputError, match=f"'odd'.*{message}"):
        trained(base, tmp_path, signals=[RatingSignal("llm", "m", base_url=rater.url), Signal("odd", function)])
    assert not labels_of(tmp_path) and not rater.asked


class Rater(BaseHTTPRequestHandler):
    def do_POST(self):
        text = json.loads(self.rfile.read(int(self.headers["content-length"])))["messages"][0]["content"]
        is_down = len(self.server.asked) == self.server.fails_at
        self.server.asked += [text] * (not is_down)
        rating = (
            random.Random(text).randint(1, 9)
            if "Short?" in text
            else 2 + 6 * any(w in text for w in ("kind", "clear"))
        )
        self.send_response(401 if is_down else 200)
        self.end_headers()
        self.wfile.write(json.dumps({"choices": [{"message": {"content": f"Rating: {rating}/9"}}]}).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def rater():
    with ThreadingHTTPServer(("127.0.0.1", 0), Rater) as server:
        server.asked, server.fails_at, server.url = [], None, f"http://127.0.0.1:{server.server_port}/v1"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_ratings_are_counted_stored_and_never_bought_twice(rater, base, tmp_path, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "a-secret-key")
    spec = {"name": "llm", "kind": "openai", "model": "m", "base_url": rater.url, "concurrency": 1}
    file = write_jsonl(tmp_path / "s.yaml", [[spec | {"criteria": {"good": "Good?", "short": "Short?"}}]])
    options, rater.fails_at = {"signals": file, "train_dataset": tiny.pool(30), "label_budget": 20}, 25
    with pytest.raises(TeacherError, match="The signal 'llm/good'"):
        trained(base, tmp_path / "run", **options)
    left = make_trainer(base, tmp_path / "run", **options).dry_run()["signals"]
    assert [one["requests"] for one in left.values()] == [35, 60]
    rater.fails_at = None
    trained(base, tmp_path / "run", **options).save_model()
    row = tiny.rows(1)[0]
    PessimisticReward.from_pretrained(tmp_path / "run").rewards([row["prompt"]] * 2, [row["chosen"], " new"])
    assert len(rater.asked) == len(set(rater.asked)) == 122
    assert not any(b"a-secret-key" in one.read_bytes() for one in (tmp_path / "run").rglob("*") if one.is_file())
