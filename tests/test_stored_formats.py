"""What a released version stored opens whole."""

import json
import shutil
from pathlib import Path

import pytest

from dal_trl import PagePerson, PessimisticReward
from dal_trl.people.page.server import PageServer
from dal_trl.report.page import write_report
from tests.fixtures.make_group_run import train_on_groups
from tests.fixtures.make_more_runs import Paid, options, reward_of
from tests.fixtures.make_pool_and_online_runs import LABEL_POOL, train_online
from tests.fixtures.make_ranking import rank_within
from tests.fixtures.make_runs import PROBE, RUNS, train
from tests.helpers import ROOT, json_lines, labels_of


@pytest.mark.parametrize(
    ("version", "run"),
    [("runs-v1", "head"), ("runs-v1", "lora"), *((f"runs-v{number}", run) for number in (2, 3) for run in RUNS)],
)
def test_a_stored_run_opens_whole_and_can_be_continued(version, run, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests" / "fixtures" / version, tmp_path / version))
    expected = json.loads((tmp_path / version / "expected.json").read_text())[run]
    assert labels_of(run) == expected["labels"]
    rewards = PessimisticReward.from_pretrained(run, pessimism=1.0).rewards(*PROBE)
    assert rewards.mean.tolist() == pytest.approx(expected["mean"], abs=1e-4)
    assert rewards.lower.tolist() == pytest.approx(expected["lower"], abs=1e-4)
    assert "simulated-2" in write_report([run]).read_text()
    train(run, label_budget=25, **RUNS[run] if run == "middle" else {})
    assert labels_of(run)[:20] == expected["labels"] and len(labels_of(run)) == 25


@pytest.fixture
def more(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests" / "fixtures" / "runs-v3-more", tmp_path / "runs"))
    return json.loads(Path("expected.json").read_text())


@pytest.mark.parametrize("run", ["labels", "signals"])
def test_stored_verdicts_and_signals_open_whole_and_can_be_continued(run, more, cli, monkeypatch):
    rewards = reward_of(run)
    assert rewards.mean.tolist() == pytest.approx(more[run]["mean"], abs=1e-4)
    assert rewards.lower.tolist() == pytest.approx(more[run]["lower"], abs=1e-4)
    assert json_lines(cli("labels", run, "--format", "dpo")[1]) == json_lines(Path(run, "verdicts.jsonl").read_text())
    assert "simulated-2" in write_report([run]).read_text()
    monkeypatch.setattr(Paid, "scores", lambda *_: pytest.fail("a stored score was asked for again"))
    train(run, label_budget=25, **options(run))
    assert labels_of(run)[:20] == more[run]["labels"] and len(labels_of(run)) == 25


def test_a_stored_page_keeps_its_links(more):
    server = PageServer(Path("page"), [PagePerson("me")])
    server.stop()
    assert server.links["me"].endswith(f"/{more['secret']}/")


@pytest.fixture
def pool_and_online(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests" / "fixtures" / "runs-v3-pool-and-online", tmp_path / "runs"))
    return json.loads(Path("expected.json").read_text())


def test_a_stored_pool_opens_whole_and_can_be_continued(pool_and_online, cli):
    expected = pool_and_online["pool"]
    assert labels_of("pool") == expected["labels"]
    assert json_lines(cli("labels", "pool", "--format", "file")[1]) == expected["rows"]
    assert "promise is kept" in write_report(["pool"]).read_text()

    result = json.loads(cli(*LABEL_POOL.split())[1])
    assert result["promise"]["is_kept"]
    assert labels_of("pool")[: len(expected["labels"])] == expected["labels"]


def test_a_stored_online_run_opens_whole_and_can_be_continued(pool_and_online):
    expected = pool_and_online["online"]
    rewards = PessimisticReward.from_pretrained("online", pessimism=1.0).rewards(*PROBE)
    assert rewards.mean.tolist() == pytest.approx(expected["mean"], abs=1e-4)
    assert rewards.lower.tolist() == pytest.approx(expected["lower"], abs=1e-4)
    assert "While the policy trained" in write_report(["online"]).read_text()

    train_online(30, first_seed=10)
    assert labels_of("online")[:20] == expected["labels"]
    assert len(labels_of("online")) == 30


def test_a_stored_run_of_groups_opens_whole_and_can_be_continued(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests" / "fixtures" / "runs-v3-groups", tmp_path / "runs"))
    expected = json.loads(Path("expected.json").read_text())["labels"]
    assert labels_of("groups") == expected
    assert "scored 3 of" in write_report(["groups"]).read_text()

    assert train_on_groups(range(2)) == 0
    assert train_on_groups([2]) == 6
    assert labels_of("groups")[: len(expected)] == expected


def test_a_stored_ranking_opens_whole_and_can_be_continued(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests" / "fixtures" / "runs-v3-ranking", tmp_path / "runs"))
    expected = json.loads(Path("expected.json").read_text())
    assert labels_of("ranking") == expected["labels"]
    assert "Win rate" in write_report(["ranking"]).read_text()

    result, questions = rank_within(15)
    assert (result["labels"], result["best"], questions) == (15, expected["result"]["best"], 0)
    result, questions = rank_within(20)
    assert (result["labels"], questions) == (20, 5)
