"""Real processes on gloo."""

import json

import pytest

from dal_trl import PessimisticReward
from tests.helpers import labels_of, python, torchrun

pytestmark = pytest.mark.many_processes
SCRIPT = ("-m", "tests.trainer.ranks_script")


@pytest.mark.parametrize(("ranks", "teacher_seconds"), [(2, 22), (3, 0)])  # the script's ddp_timeout is 20 s
@pytest.mark.slow
def test_several_ranks_do_what_one_does(ranks, teacher_seconds, base, tmp_path):
    one, many = tmp_path / "one", tmp_path / "many"
    python(*SCRIPT, base, one, 0)
    torchrun(ranks, *SCRIPT, base, many, teacher_seconds)
    for run in ("head", "sparse", "middle", "sets"):
        assert labels_of(many / run) == labels_of(one / run)
    alone = json.loads((one / "rank-0.json").read_text())
    seen = [json.loads((many / f"rank-{rank}.json").read_text()) for rank in range(ranks)]
    for found in seen:
        assert found["picks"] == alone["picks"]
        assert found["eval_log_loss"] == pytest.approx(alone["eval_log_loss"], abs=1e-3)
        assert found["lora"] == seen[0]["lora"] > 0
        assert "the judge is down" in found["failure"]
        assert found["traffic"][1] < 1.2 * found["traffic"][0]
    assert PessimisticReward.from_pretrained(many / "lora").posterior.labels == 30
