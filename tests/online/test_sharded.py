"""GRPO on two CPU processes under TRL's own accelerate configs."""

import json

import pytest

from dal_trl import PessimisticReward
from dal_trl.policy.generation import Sampler
from recipes.benchmarks.common import free_port
from recipes.engines_on_cpu import launcher
from tests.helpers import json_lines, labels_of, python
from tests.online.test_active_reward import PROMPTS, batch

pytestmark = pytest.mark.sharded


@pytest.mark.parametrize("engine", ["fsdp2", "zero3"])
def test_rewards_and_a_local_judge_stay_whole_beside_a_sharded_policy(engine, deep, middle_run, tmp_path, monkeypatch):
    monkeypatch.setenv("DS_ACCELERATOR", "cpu")
    python(*launcher(engine, free_port()), "-m", "tests.online.sharded_script", deep, middle_run, tmp_path)
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2))
    assert first["is_sharded"]
    assert (first["responses"], second["responses"]) == (36, 0)
    assert {label["teacher"] for label in labels_of(tmp_path / "rm")} == {"function", "local"}
    assert first["win_rates"] == second["win_rates"]
    assert {label["teacher"] for label in labels_of(tmp_path / "_win_rate")} == {"function", "local"}
    sampled = json_lines((tmp_path / "_win_rate" / "responses.jsonl").read_text())
    at_the_start = {row["prompt"]: [row["completion"]] for row in sampled if row["policy"] == "start"}
    unsharded = Sampler(deep, 1, chat=False, do_sample=False, max_new_tokens=4).candidates(PROMPTS)
    assert at_the_start == dict(zip(PROMPTS, unsharded, strict=True))

    saved = PessimisticReward.from_pretrained(tmp_path / "rm", pessimism=1.0).rewards(*batch(0)).lower.tolist()
    frozen = PessimisticReward.from_pretrained(middle_run).rewards(*batch(0)).mean.tolist()
    for rank in (first, second):
        assert rank["learning"] == pytest.approx(saved, abs=1e-3)
        assert rank["frozen"] == pytest.approx(frozen, abs=1e-3)
