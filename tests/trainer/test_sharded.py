"""TRL's own accelerate configs on two CPU processes in float32, against DDP."""

import json
import os

import pytest
import torch

from dal_trl import PessimisticReward
from recipes.engines_on_cpu import launcher
from tests import tiny
from tests.helpers import free_port, labels_of, python

pytestmark = pytest.mark.sharded
EVERYTHING = os.environ.get("DAL_TRL_SHARDED") == "all"
CASES = [f"{tune}-{readout}" for tune in ("head", "lora", "full") for readout in ("last", "middle")]
CASES = CASES if EVERYTHING else ["head-middle", "lora-middle", "full-last"]


def launch(engine, model, folder, *cases):
    os.environ["DS_ACCELERATOR"] = "cpu"
    python(*launcher(engine, free_port()), "-m", "tests.trainer.sharded_script", model, folder, *cases)
    return json.loads((folder / "seen.json").read_text())


@pytest.fixture(scope="module")
def ddp(deep, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ddp")
    return folder, launch("ddp", deep, folder, *CASES, "resume")


def scores(run):
    rows = tiny.rows(10, seed=2)
    return PessimisticReward.from_pretrained(run).rewards([r["prompt"] for r in rows], [r["chosen"] for r in rows])


@pytest.mark.parametrize("engine", ["fsdp2", "zero3", *["zero1", "zero2"] * EVERYTHING])
def test_an_engine_picks_and_scores_as_ddp_does(engine, ddp, deep, tmp_path):
    if EVERYTHING:
        with pytest.raises(AssertionError):
            launch(engine, deep, tmp_path, "kill")
        assert len(labels_of(tmp_path / "resumed")) == 20 and list(tmp_path.glob("resumed/checkpoint-*"))
    seen = launch(engine, deep, tmp_path, *CASES, "wait", "resume")
    assert seen["waiting"]["status"] == "waiting" and len(labels_of(tmp_path / "resumed")) == 30
    assert scores(tmp_path / "resumed").mean.isfinite().all()
    for case in CASES:
        assert seen[case]["engine"] == ("FSDP" if engine == "fsdp2" else "DEEPSPEED")
        if engine in ("fsdp2", "zero3"):
            assert seen[case]["sharded"] and seen[case]["held"] < 0.6 * ddp[1][case]["held"]
        assert labels_of(tmp_path / case) == labels_of(ddp[0] / case), case
        torch.testing.assert_close(vars(scores(tmp_path / case)), vars(scores(ddp[0] / case)), atol=2e-3, rtol=1e-3)
        assert seen[case]["log_loss"] == pytest.approx(ddp[1][case]["log_loss"], abs=1e-3)
