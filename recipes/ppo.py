"""From a reward run to PPO. TRL has PPO up to 1.12.0, which the `ppo` extra installs.

accelerate launch -m recipes.ppo --config recipes/configs/ppo.yaml
"""

from typing import Any

from datasets import load_dataset
from transformers import AutoModelForCausalLM, AutoModelForSequenceClassification, AutoTokenizer
from trl import ModelConfig, TrlParser, get_peft_config

from dal_trl import PessimisticReward
from dal_trl._lazy import import_extra
from recipes.policy_arguments import PolicyArguments


def main() -> None:
    ppo = import_extra("trl.experimental.ppo", "ppo", "PPO")
    script, args, model = TrlParser((PolicyArguments, ppo.PPOConfig, ModelConfig)).parse_args_and_config()
    name = model.model_name_or_path
    tokenizer = AutoTokenizer.from_pretrained(name, padding_side="left")
    reward = PessimisticReward.from_pretrained(
        script.reward_run, script.pessimism, script.scope, length_weight=script.length_weight, device=args.device
    )

    def tokenise(row: dict[str, Any]) -> dict[str, list[int]]:
        if isinstance(row["prompt"], str):
            return {"input_ids": tokenizer(row["prompt"]).input_ids}
        return {"input_ids": tokenizer.apply_chat_template(row["prompt"], add_generation_prompt=True).input_ids}

    dataset = load_dataset(script.dataset_name, name=script.dataset_config, split=script.dataset_train_split)
    dataset = dataset.map(tokenise, remove_columns=dataset.column_names)
    trainer = ppo.PPOTrainer(
        args=args,
        processing_class=tokenizer,
        model=AutoModelForCausalLM.from_pretrained(name, dtype=model.dtype),
        ref_model=None,
        reward_model=reward.as_ppo_model(tokenizer),
        value_model=AutoModelForSequenceClassification.from_pretrained(name, num_labels=1, dtype=model.dtype),
        train_dataset=dataset,
        eval_dataset=dataset.take(min(8, len(dataset))),
        peft_config=get_peft_config(model),
    )
    trainer.train()
    trainer.save_model(args.output_dir)


if __name__ == "__main__":
    main()
