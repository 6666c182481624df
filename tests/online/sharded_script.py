"""GRPO under any engine, with a learning reward, a frozen one and a win rate. Usage: POLICY RUN FOLDER."""

import json
import sys
from pathlib import Path

import torch
from datasets import Dataset
from trl import GRPOConfig, GRPOTrainer

from dal_trl import ActiveReward, ActiveRewardConfig, LocalJudge, PessimisticReward, RewardFuncTeacher, WinRateCallback
from dal_trl.models.sharding import is_sharded
from recipes import engines_on_cpu
from tests.online.test_active_reward import PROMPTS, batch
from tests.online.test_groups import Judge

engines_on_cpu.prepare()
policy, run, folder = sys.argv[1:]
on_cpu = {"use_cpu": not ActiveRewardConfig(folder).uses_fsdp, "bf16": False, "report_to": [], "disable_tqdm": True}
# Each process has a group and a half.
sizes = {"per_device_train_batch_size": 6, "num_generations": 4, "max_completion_length": 4}
evaluation = {"eval_strategy": "steps", "eval_steps": 2, "per_device_eval_batch_size": 2, "learning_rate": 0.05}
args = GRPOConfig(folder, max_steps=3, save_strategy="no", optim="adamw_torch", **sizes, **evaluation, **on_cpu)

judge = Judge()
teachers = [RewardFuncTeacher("function", judge, trusted=True), LocalJudge("local", policy, cost=0.01)]
learning = ActiveReward(policy, ActiveRewardConfig(f"{folder}/rm", ask_share=1, wait=True), teachers)
frozen = PessimisticReward.from_pretrained(run)
rows = Dataset.from_dict({"prompt": PROMPTS})
trainer = GRPOTrainer(policy, [learning, frozen.as_reward_func()], args, rows, rows.select(range(1)))
rankers = [RewardFuncTeacher("function", Judge(), trusted=True), LocalJudge("local", policy, cost=0.01)]
trainer.add_callback(WinRateCallback(trainer, rankers, label_budget=12, prompts=rows, generation={"do_sample": False}))
trainer.train()
learning.save_model()

seen = {
    "is_sharded": is_sharded(trainer.model),
    "responses": judge.responses,
    "win_rates": [line["eval_win_rate"] for line in trainer.state.log_history if "eval_win_rate" in line],
    "learning": learning(*batch(0)),
    "frozen": frozen.rewards(*batch(0)).mean.tolist(),
}
Path(folder, f"{torch.distributed.get_rank()}.json").write_text(json.dumps(seen))
torch.distributed.destroy_process_group()
