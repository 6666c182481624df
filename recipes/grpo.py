"""From a reward run to GRPO. The log shows `pessimistic_reward/std` rise if the policy leaves the labelled data.

accelerate launch -m recipes.grpo --config recipes/configs/grpo.yaml
"""

from datasets import load_dataset
from trl import GRPOConfig, GRPOTrainer, ModelConfig, TrlParser, get_peft_config

from dal_trl import PessimisticReward
from recipes.policy_arguments import PolicyArguments


def main() -> None:
    script, args, model = TrlParser((PolicyArguments, GRPOConfig, ModelConfig)).parse_args_and_config()
    reward = PessimisticReward.from_pretrained(
        script.reward_run, script.pessimism, script.scope, length_weight=script.length_weight, device=args.device
    )
    trainer = GRPOTrainer(
        model=model.model_name_or_path,
        reward_funcs=reward.as_reward_func(),
        args=args,
        train_dataset=load_dataset(script.dataset_name, name=script.dataset_config, split=script.dataset_train_split),
        peft_config=get_peft_config(model),
    )
    trainer.train()
    trainer.save_model()


if __name__ == "__main__":
    main()
