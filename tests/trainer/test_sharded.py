"""TRL's own accelerate configs on two CPU processes in float32, against DDP."""

import json
import os

import pytest
import torch

from dal_trl import PessimisticReward
from recipes.benchmarks.common import free_port
from recipes.engines_on_cpu import launcher
from tests import tiny
from tests.helpers import labels_of, python

pytestmark = pytest.mark.sharded
EVERYTHING = os.environ.get("DAL_TRL_SHARDED") == "all"
CASES = [f"{tune}-{readout}" for tune in ("head", "lora", "full") for readout in ("last", "middle")]
CASES = CASES if EVERYTHING else ["lora-middle"]
ENGINES = ["fsdp2", "zero3", *["zero1", "zero2"] * EVERYTHING]


def launch(engine, model, folder, *cases):
    os.environ["DS_ACCELERATOR"] = "cpu"
    python(*launcher(engine, free_port()), "-m", "tests.trainer.sharded_script", model, folder, *cases)
    return json.loads((folder / "seen.json").read_text())


@pytest.fixture(scope="module")
def ddp(deep, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ddp")
    return folder, launch("ddp", deep, folder, *CASES)


def scores(run):
    rows = tiny.rows(10, seed=2)
    return PessimisticReward.from_pretrained(run).rewards([r["prompt"] for r in rows], [r["chosen"] for r in rows])


@pytest.mark.parametrize("engine", ENGINES)
def test_an_engine_picks_and_scores_as_ddp_does(engine, ddp, deep, tmp_path):
    seen = launch(engine, deep, tmp_path, *CASES)
    for case in CASES:
        assert seen[case]["engine"] == ("FSDP" if engine == "fsdp2" else "DEEPSPEED")
        if engine in ("fsdp2", "zero3"):
            assert seen[case]["sharded"] and seen[case]["held"] < 0.6 * ddp[1][case]["held"]
        assert labels_of(tmp_path / case) == labels_of(ddp[0] / case), case
        torch.testing.assert_close(vars(scores(tmp_path / case)), vars(scores(ddp[0] / case)), atol=2e-3, rtol=1e-3)
        assert seen[case]["log_loss"] == pytest.approx(ddp[1][case]["log_loss"], abs=1e-3)


@pytest.mark.skipif(not EVERYTHING, reason="`make test-sharded SHARDED=all` runs this")
@pytest.mark.parametrize("engine", ENGINES)
def test_an_engine_resumes_after_a_kill_and_stops_for_people(engine, deep, tmp_path):
    with pytest.raises(AssertionError):
        launch(engine, deep, tmp_path, "kill")
    before = labels_of(tmp_path / "resumed")
    assert len(before) == 20 and list(tmp_path.glob("resumed/checkpoint-*"))
    assert launch(engine, deep, tmp_path, "wait", "resume")["waiting"]["status"] == "waiting"
    after = labels_of(tmp_path / "resumed")
    assert after[:20] == before and len(after) == 30 and scores(tmp_path / "resumed").mean.isfinite().all()
