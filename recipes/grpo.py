"""GRPO against a reward. With `--teachers`, the reward goes on learning from the policy's own samples.

accelerate launch -m recipes.grpo --config recipes/configs/grpo.yaml
accelerate launch -m recipes.grpo --config recipes/configs/grpo.yaml --teachers teachers.yaml --ask_share 0.1
"""

import os
from dataclasses import dataclass, field

from datasets import load_dataset
from trl import GRPOConfig, GRPOTrainer, ModelConfig, TrlParser, get_peft_config

from dal_trl import ActiveReward, ActiveRewardConfig, PessimisticReward
from recipes.policy_arguments import PolicyArguments


@dataclass
class GrpoArguments(PolicyArguments):
    teachers: str | None = field(default=None, metadata={"help": "A YAML file. `reward_run` may then be any model."})
    label_budget: int | None = field(default=None, metadata={"help": "With teachers: the most labels to buy."})
    cost_budget: float | None = field(default=None, metadata={"help": "With teachers: the most to spend."})
    ask_share: float | None = field(default=None, metadata={"help": "With teachers: the share of groups to ask."})
    wait: bool = field(default=False, metadata={"help": "With teachers: each step waits for their answers."})


def main() -> None:
    script, args, model = TrlParser((GrpoArguments, GRPOConfig, ModelConfig)).parse_args_and_config()
    terms = {"pessimism": script.pessimism, "length_weight": script.length_weight}
    if script.teachers:
        budgets = {name: getattr(script, name) for name in ("label_budget", "cost_budget", "ask_share", "wait")}
        config = ActiveRewardConfig(os.path.join(args.output_dir, "reward"), use_cpu=args.use_cpu, **budgets)
        reward = ActiveReward(script.reward_run, config, script.teachers, **terms)
    else:
        frozen = PessimisticReward.from_pretrained(script.reward_run, scope=script.scope, device=args.device, **terms)
        reward = frozen.as_reward_func()
    trainer = GRPOTrainer(
        model=model.model_name_or_path,
        reward_funcs=reward,
        args=args,
        train_dataset=load_dataset(script.dataset_name, name=script.dataset_config, split=script.dataset_train_split),
        peft_config=get_peft_config(model),
    )
    trainer.train(args.resume_from_checkpoint)
    trainer.save_model()
    if script.teachers:
        reward.save_model()


if __name__ == "__main__":
    main()
