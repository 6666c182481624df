"""A TRL reward script with two class names changed.

accelerate launch --config_file recipes/accelerate/one_gpu.yaml recipes/train_reward.py \
    --config recipes/configs/gemma_head.yaml
"""

from dataclasses import dataclass

from datasets import load_dataset
from trl import ModelConfig, ScriptArguments, TrlParser, get_peft_config, get_quantization_config

from dal_trl import ActiveRewardConfig, ActiveRewardTrainer


@dataclass
class Arguments(ScriptArguments):
    teachers: str | None = None


def make_parser() -> TrlParser:
    return TrlParser((Arguments, ActiveRewardConfig, ModelConfig))


def main() -> None:
    script, args, model = make_parser().parse_args_and_config()
    args.model_init_kwargs = {
        "revision": model.model_revision,
        "attn_implementation": model.attn_implementation,
        "dtype": model.dtype,
    } | (args.model_init_kwargs or {})
    dataset = load_dataset(script.dataset_name, name=script.dataset_config, streaming=script.dataset_streaming)
    trainer = ActiveRewardTrainer(
        model=model.model_name_or_path,
        args=args,
        train_dataset=dataset[script.dataset_train_split],
        eval_dataset=dataset.get(script.dataset_test_split),
        teachers=script.teachers,
        peft_config=get_peft_config(model),
        quantization_config=get_quantization_config(model),
    )
    trainer.train(args.resume_from_checkpoint)
    trainer.save_model()
    trainer.end()


if __name__ == "__main__":
    main()
