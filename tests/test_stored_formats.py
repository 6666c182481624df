"""What a released version stored opens whole."""

import json
import shutil

import pytest

from dal_trl import PessimisticReward
from dal_trl.report.page import write_report
from tests.fixtures.make_runs import PROBE, RUNS, train
from tests.helpers import ROOT, labels_of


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
