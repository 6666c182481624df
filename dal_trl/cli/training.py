"""`dal-trl train`: from its flags to a saved run."""

import logging
import os
import sys
from contextlib import redirect_stdout
from dataclasses import dataclass, field, replace
from textwrap import fill

from trl import ModelConfig, ScriptArguments, TrlParser, get_peft_config, get_quantization_config

from dal_trl._lazy import import_extra
from dal_trl.cli import COMMANDS
from dal_trl.cli.common import ANSWERS_HELP, COLUMNS_HELP, ENCODING_HELP, SHAPE_HELP, print_json, read_config
from dal_trl.cli.dry_run import print_plan
from dal_trl.data.formats.columns import ReadOptions
from dal_trl.data.formats.rows import load_split
from dal_trl.data.shapes.pairs import PairSet, hold_out_prompts, read_pairs
from dal_trl.errors import DalError, InputError, is_out_of_memory
from dal_trl.labelling.roster import load_teachers
from dal_trl.report.standing import result_of
from dal_trl.report.wording import verdict
from dal_trl.trainer.config import ActiveRewardConfig
from dal_trl.trainer.trainer import ActiveRewardTrainer

logger = logging.getLogger(__name__)

PRINTED = (
    "status",
    "labels",
    "spend",
    "eval_accuracy",
    "eval_log_loss",
    "length_baseline_accuracy",
    "accuracy_estimate",
)


@dataclass
class DataArguments(ScriptArguments):
    dataset_test_split: str | None = field(
        default=None,
        metadata={"help": "The held-out split, of --eval_dataset_name (by default test) or of the pool's dataset."},
    )
    eval_dataset_config: str | None = field(default=None, metadata={"help": "The held-out dataset's configuration."})
    eval_dataset_name: str | None = field(default=None, metadata={"help": "Held-out pairs: a file or a hub name."})
    eval_share: float = field(default=0.1, metadata={"help": "Without those, the share of prompts to hold out."})
    teachers: str | None = field(default=None, metadata={"help": "A YAML file. By default the pool's own labels."})
    existing_labels: str | None = field(default=None, metadata={"help": "A file of labels to start from."})
    signals: str | None = field(default=None, metadata={"help": "A YAML file of scores that the reward may use."})
    dry_run: bool = field(default=False, metadata={"help": "Say what the run would do and cost, and ask nobody."})
    columns: list[str] | None = field(default=None, metadata={"help": COLUMNS_HELP})
    encoding: str | None = field(default=None, metadata={"help": ENCODING_HELP})
    answers: list[str] | None = field(default=None, metadata={"help": ANSWERS_HELP})
    shape: str | None = field(default=None, metadata={"help": SHAPE_HELP})


def train(argv: list[str]) -> None:
    data, args, model = _parse(argv)
    # Trainer prints its logs; here stdout is for the result alone.
    with redirect_stdout(sys.stderr):
        trainer = _build_trainer(data, args, model)
        plan = trainer.dry_run() if data.dry_run else None
        if plan is None:
            trainer.train(args.resume_from_checkpoint)
            if trainer.summary["labels"] or trainer.signals:
                trainer.save_model()
        trainer.end()
    if trainer.group.is_main and plan:
        print_plan(plan)
    elif trainer.group.is_main:
        logger.info("%s", fill(" ".join(verdict(result_of(args.output_dir, with_diagnostics=True))), 110))
        waiting = {name: vars(person) for name, person in trainer.waiting_for.items()}
        result = {key: trainer.summary[key] for key in PRINTED} | {"output_dir": args.output_dir}
        result |= {
            key: trainer.summary[key] for key in ("pool_labels", "label_error", "promise") if key in trainer.summary
        }
        print_json(result | ({"waiting_for": waiting} if waiting else {}))


def _parse(argv: list[str]) -> tuple[DataArguments, ActiveRewardConfig, ModelConfig]:
    parser = TrlParser(
        (DataArguments, ActiveRewardConfig, ModelConfig),
        prog="dal-trl train",
        usage="%(prog)s --model_name_or_path M --dataset_name D --output_dir RUN --label_budget N [...]",
        description=COMMANDS["train"],
    )
    # Runs resume from the ledger and their own checkpoints, so TRL's closing copy of the model is not needed.
    parser.set_defaults(save_strategy="no")
    argv = [part for flag in argv for part in (flag.split("=", 1) if flag.startswith("--config=") else [flag])]
    if "--config" in argv[:-1]:
        read_config(argv[argv.index("--config") + 1])
    try:
        data, args, model = parser.parse_args_and_config(argv)
    except (ValueError, TypeError, IndexError) as error:
        raise InputError(f"{error} See dal-trl train --help.") from error
    for flag, value in (("model_name_or_path", model.model_name_or_path), ("dataset_name", data.dataset_name)):
        if not value:
            raise InputError(f"--{flag} is missing. Give a name on the hub or a local path.")
    if not 0 <= data.eval_share < 1:
        raise InputError(f"--eval_share must be at least 0 and below 1, got {data.eval_share}.")
    return data, args, model


def _build_trainer(data: DataArguments, args: ActiveRewardConfig, model: ModelConfig) -> ActiveRewardTrainer:
    teachers = load_teachers(data.teachers) if data.teachers else None
    keeps_columns = bool(data.signals) or any(teacher.takes_groups for teacher in teachers or [])
    pool, held_out, existing = _read_data(data, args.max_pool_size, args.goal, keeps_columns)
    name = model.model_name_or_path
    if not os.path.isdir(name) and (os.path.isabs(name) or name.startswith(".")):
        raise InputError(f"There is no model folder {name}. Check the path.")
    if model.load_in_4bit or model.load_in_8bit:
        import_extra("bitsandbytes", "qlora", "Loading a quantised model")
    loading = {
        "revision": model.model_revision,
        "attn_implementation": model.attn_implementation,
        "dtype": model.dtype,
    }
    args.model_init_kwargs = loading | (args.model_init_kwargs or {})
    try:
        return ActiveRewardTrainer(
            # An adapter names its base model, which must be found from any folder.
            model=os.path.abspath(name) if os.path.isdir(name) else name,
            args=args,
            train_dataset=pool,
            eval_dataset=held_out,
            teachers=teachers,
            existing_labels=existing,
            signals=data.signals,
            quantization_config=get_quantization_config(model),
            peft_config=get_peft_config(model),
        )
    except (OSError, ValueError) as error:
        if isinstance(error, DalError) or is_out_of_memory(error):
            raise
        raise InputError(f"Training {name!r} cannot be set up: {error} Check the model and its flags.") from error


def _read_data(
    data: DataArguments, stream_limit: int, goal: str, keeps_columns: bool
) -> tuple[PairSet, PairSet | None, PairSet | None]:
    options = ReadOptions.from_flags(data.columns, data.encoding, data.answers, data.shape)
    options = replace(options, keeps_other_columns=keeps_columns, keeps_rows=goal == "labels")

    def read(name: str, split: str, config: str | None = None) -> PairSet:
        """--dataset_config and the check of --columns are for the pool's own dataset."""
        is_pools = name == data.dataset_name
        source = load_split(name, split, config or (data.dataset_config if is_pools else None), data.dataset_streaming)
        return read_pairs(
            source, replace(options, checks_columns=is_pools), stream_limit if data.dataset_streaming else None
        )

    pool = read(data.dataset_name, data.dataset_train_split)
    existing = read(data.existing_labels, data.dataset_train_split) if data.existing_labels else None
    if data.dataset_test_split and not data.eval_dataset_name and os.path.isfile(data.dataset_name):
        raise InputError(
            "A file has no splits for --dataset_test_split. Give the held-out file as --eval_dataset_name."
        )
    if data.eval_dataset_name or data.dataset_test_split:
        name, split = data.eval_dataset_name or data.dataset_name, data.dataset_test_split or "test"
        return pool, read(name, split, data.eval_dataset_config), existing
    if goal == "labels":
        return pool, None, existing  # every pair is to be labelled
    records, held = hold_out_prompts(pool.records, data.eval_share, existing.records if existing else [])
    if held:
        logger.info("No --eval_dataset_name: holding out %d of %d pairs, by prompt.", len(held), len(pool.records))
    elif pool.records:
        logger.info("There is no held-out set, so accuracy will be estimated from the trusted labels that are bought.")
    return PairSet(records, reading=pool.reading), PairSet(held) if held else None, existing
