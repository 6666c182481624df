"""The four jobs' pages, followed word for word, but for a tiny model and a free port."""

import html
import json
import re
import runpy
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest

from dal_trl import PessimisticReward
from tests import tiny
from tests.helpers import ROOT, json_lines, labels_of
from tests.people.page_client import client_for, tasks_of

pytestmark = pytest.mark.slow


def steps_of(page, model, baseline=None):
    """Saves the files that the page shows, and returns its commands."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8").replace("\\\n", "")
    text = text.replace("HuggingFaceTB/SmolLM2-135M-Instruct", str(model)).replace("port 5000", "port 0")
    text = text.replace("distilbert/distilgpt2", str(baseline))
    files = re.findall(r"as\s+`([\w.]+)`:\n\n```\w+\n(.*?)```", text, re.DOTALL)
    blocks = re.findall(r"```bash\n(.*?)```", text, re.DOTALL)
    assert len(files) + len(blocks) == text.count("```") / 2
    for name, content in files:
        Path(name).write_text(content)
    return list(map(shlex.split, "".join(blocks).splitlines()))


def answer_on_the_page(run, prefers_b):
    client = client_for(run, "me")
    for task in tasks_of(client):
        texts = (task[part][-1]["text"] for part in ("prompt", "a", "b"))
        client.post("answer", json={"task": task["id"], "answer": "ab"[prefers_b(*texts)]})


@pytest.fixture
def follow(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(commands, prefers_b=None):
        for program, *words in commands:
            if program == "python":
                runpy.run_path(*words, run_name="__main__")
                continue
            with ThreadPoolExecutor() as threads:
                is_asked = "--teachers" in words and "--dry_run" not in words
                folder = is_asked and tmp_path / words[words.index("--output_dir") + 1]
                person = threads.submit(answer_on_the_page, folder, prefers_b) if is_asked else None
                code, _, err = cli(*words)
                assert code == 0 and not (person and person.result()), err

    return run


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """It knows enough of the pages' words to tell their prompts, and their responses, apart."""
    words = "! rain gravity sleep money music bread trees light child poet sailor cook".split()
    return tiny.save_model(tmp_path_factory.mktemp("manual"), layers=4, words=[*tiny.WORDS, *words])


@pytest.mark.many_processes
def test_train_a_reward(follow, model):
    *commands, serve, curl = steps_of("guide.md", model)
    follow(commands, lambda prompt, a, b: len(b) < len(a))
    summary = json.loads(Path("rm", "summary.json").read_text())
    assert summary["status"] == "finished" and summary["accuracy_estimate"]["value"] > 0.6
    assert {label["teacher"] for label in labels_of("rm")} == {"me", "judge"}
    with subprocess.Popen([sys.executable, "-m", "dal_trl", *serve[1:]], stdout=subprocess.PIPE, text=True) as server:
        try:
            url = curl[1].replace("http://127.0.0.1:5000", server.stdout.readline().split()[-1])
            served = httpx.post(url, content=curl[3], timeout=60).json()
        finally:
            server.terminate()
    expected = PessimisticReward.from_pretrained("rm", 1.0, length_weight=0).rewards(**json.loads(curl[3]))
    assert served["lower"] == pytest.approx(expected.lower.tolist(), abs=1e-4)


def test_keep_your_judge(follow, model, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    follow(steps_of("online.md", model))
    assert {label["step"] for label in json_lines(Path("labels.jsonl").read_text())} == {0, 2, 4, 6}
    assert "trust in the head" in Path("rm", "report.html").read_text(encoding="utf-8")


def test_clean_a_pool(follow, model):
    def is_right(prompt, response):
        return sum(map(int, re.findall(r"\d+", prompt))) == int(response)

    follow(steps_of("labels.md", model), lambda prompt, a, b: is_right(prompt, b))
    rows = json_lines(Path("clean.jsonl").read_text())
    assert len(rows) > 90 and sum(not is_right(row["prompt"], row["chosen"]) for row in rows) <= 3
    assert Path("policy", "checkpoint-2").is_dir()


def test_rank_two_policies(follow, model, tmp_path):
    baseline = tiny.save_model(tmp_path / "baseline", seed=1)
    follow(steps_of("ranking.md", model, baseline), lambda prompt, a, b: len(b) > len(a))
    ranking = json.loads(Path("ranking", "ranking.json").read_text())
    assert [policy["name"] for policy in ranking["policies"]] == [model, baseline]
    assert ranking["status"] == "finished" and ranking["labels"] > 20 < ranking["judges_votes"]
    assert ranking["conclusion"] in html.unescape(Path("ranking", "report.html").read_text(encoding="utf-8"))
