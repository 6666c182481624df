"""TRL's `RewardTrainer`, choosing which labels to buy."""

import logging
import math
import os
from collections.abc import Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from jinja2 import TemplateError
from peft import PeftModel
from torch import Tensor
from torch.utils.data import DataLoader
from transformers.trainer_utils import TrainOutput
from trl import RewardTrainer

from dal_trl._files import PathLike, write_json, write_text
from dal_trl._logs import show_progress
from dal_trl.data.records import Record
from dal_trl.design.group import Group
from dal_trl.design.head.posterior import Posterior
from dal_trl.design.learner import DualActiveLearner
from dal_trl.errors import InputError
from dal_trl.evaluation.held_out import HeldOut
from dal_trl.features.categories import cluster_prompts
from dal_trl.features.fingerprint import backbone_fingerprint
from dal_trl.features.head import has_trained_head, head_weight, set_head
from dal_trl.features.saved_model import save_posterior
from dal_trl.labelling.dispatcher import Waiting, waiting_message
from dal_trl.labelling.index import RunIndex, check_teachers, merge_existing
from dal_trl.labelling.loop import LabellingLoop, WaitingForPeople
from dal_trl.ledger.schema import LEDGER_FILE, Entry
from dal_trl.ledger.store import Ledger
from dal_trl.report.model_card import model_card
from dal_trl.report.run_files import DIAGNOSTICS_FILE, SUMMARY_FILE
from dal_trl.teachers.base import Teacher
from dal_trl.teachers.recorded import dataset_teachers
from dal_trl.teachers.roster import load_teachers
from dal_trl.trainer import checkpoints, trl_datasets
from dal_trl.trainer.config import ActiveRewardConfig
from dal_trl.trainer.loss import rational_loss
from dal_trl.trainer.rounds import Rounds, Schedule
from dal_trl.trainer.sampler import AnsweredQueries, QuerySampler, WeightedCollator
from dal_trl.trainer.summary import diagnose, summarise
from dal_trl.trainer.tuning import check_head_is_saved, only_head_trainable, resolve_tuning

logger = logging.getLogger(__name__)

DEFAULT_CLUSTERS = 5
PROBE_TOKENS = 8


class ActiveRewardTrainer(RewardTrainer):
    """Trains a reward model on the (pair, teacher) queries worth most. It takes every `RewardTrainer` argument.

    Args:
        train_dataset: the pool, labelled or not: a dataset, a stream, a list of mappings, or the path of a file.
        teachers: who can be asked, or the path of a YAML file of them. By default, the pool's own labels or votes.
        existing_labels: labels that are already paid for, in any form that a pool can have.

    Attributes:
        learner, posterior, summary: set by `train()`.
        waiting_for: the people whose answers the run needs, if `train()` stopped for them.
    """

    schedule: Schedule

    def __init__(
        self,
        model: Any,
        args: ActiveRewardConfig | None = None,
        data_collator: Any = None,
        train_dataset: Any = None,
        eval_dataset: Any = None,
        *more: Any,
        teachers: Sequence[Teacher] | PathLike | None = None,
        existing_labels: Any = None,
        **kwargs: Any,
    ) -> None:
        if args is None:
            name = os.fspath(model) if isinstance(model, str | os.PathLike) else model.config.name_or_path
            args = ActiveRewardConfig(f"{name.split('/')[-1]}-Reward")
        if not isinstance(args, ActiveRewardConfig):
            raise InputError(f"`args` is a {type(args).__name__}. Use ActiveRewardConfig, and set its `label_budget`.")
        show_progress(args.process_index == 0)
        # A config that is used again should get its default anew, not the one filled in last time.
        args.tune_was_given = args.tune is not None and getattr(args, "tune_was_given", True)
        given = args.tune if args.tune_was_given else None
        args.tune, kwargs["peft_config"] = resolve_tuning(given, model, kwargs.get("peft_config"))
        logger.info("dal-trl: tune=%s, strategy=%s.", args.tune, args.strategy)

        pool = [] if train_dataset is None else trl_datasets.read_records(train_dataset, args.max_pool_size)
        if not pool:
            raise InputError("The pool is empty. Give `train_dataset` at least one pair.")
        teachers = load_teachers(teachers) if isinstance(teachers, str | os.PathLike) else teachers
        self.teachers = dataset_teachers(pool) if teachers is None else list(teachers)
        check_teachers(self.teachers)
        self._existing = []
        if existing_labels is not None:
            self._existing = merge_existing(pool, trl_datasets.read_records(existing_labels, args.max_pool_size))
        parts = (
            eval_dataset if isinstance(eval_dataset, Mapping) else {} if eval_dataset is None else {"": eval_dataset}
        )
        held = {name: trl_datasets.decided_records(part, args.max_pool_size) for name, part in parts.items()}
        held_sets = {name: trl_datasets.held_out_dataset(records) for name, records in held.items()}
        model = os.fspath(model) if isinstance(model, os.PathLike) else model
        try:
            evaluated = held_sets if isinstance(eval_dataset, Mapping) else held_sets.get("")
            super().__init__(model, args, data_collator, trl_datasets.pool_dataset(pool), evaluated, *more, **kwargs)
        except TemplateError as error:
            raise InputError(
                f"The model's chat template rejects a conversation ({error}). Fold system turns into the first user "
                "turn, or set `chat_template_path`."
            ) from error

        self.group = Group.world()
        self.is_conversational = not isinstance(pool[0].pair.prompt, str)
        self._keep_survivors(pool, held)
        check_head_is_saved(self.model)
        is_trained = has_trained_head(self.model) if args.start_from_head is None else args.start_from_head
        self.starting_head = head_weight(self.model) if is_trained else None
        set_head(self.model, head_weight(self.model))
        saved_categories, entries = self.group.on_main(self._read_earlier_run)
        self.clusters = self._cluster(saved_categories)
        self._plan(RunIndex(self.records, self.teachers, entries).planned_labels(args), len(self._existing))
        self.answered_queries = AnsweredQueries(self.train_dataset)
        self.lineage = ""
        self.learner: DualActiveLearner | None = None
        self.posterior: Posterior | None = None
        self.summary: dict[str, Any] = {}
        self.waiting_for: dict[str, Waiting] = {}
        self._rounds: Rounds | None = None

    def train(self, resume_from_checkpoint: str | bool | None = None, **kwargs: Any) -> TrainOutput:
        """Spend the budget and train. On an `output_dir` that holds a run, this continues it."""
        self.args.check()
        self.waiting_for = {}
        with closing(LabellingLoop(self.args, self.group)) as loop:
            loop.open(self.records, self.teachers, self._existing, self.clusters)
            self._plan(loop.planned_labels, loop.existing_labels)
            rounds = self._rounds = Rounds(self, loop)
            rounds.start()
            self.learner = loop.learner
            self.add_callback(rounds)
            try:
                output = self._run_loop(rounds, self._checkpoint_to_resume(resume_from_checkpoint), kwargs)
            finally:
                self.remove_callback(rounds)
                self._rounds = None
            if self.args.tune != "head":
                loop.catch_up()
            self.posterior = rounds.posterior()
            self.summary = summarise(self, loop, rounds.measure())
            for name, content in ((DIAGNOSTICS_FILE, diagnose(self, loop)), (SUMMARY_FILE, self.summary)):
                self.group.on_main(partial(write_json, Path(self.args.output_dir, name), content))
        return output

    def get_train_dataloader(self) -> DataLoader:
        loader = DataLoader(
            self.answered_queries,
            batch_size=self.args.per_device_train_batch_size,
            sampler=self.query_sampler,
            collate_fn=WeightedCollator(self.data_collator),
            num_workers=self.args.dataloader_num_workers,
            pin_memory=self.args.dataloader_pin_memory and not self.args.use_cpu,
        )
        return self.accelerator.prepare(loader)

    def set_initial_training_values(self, args: Any, dataloader: DataLoader) -> tuple[int, ...]:
        """Trainer's plan: epochs, steps an epoch, examples, samples, batch size, batches an epoch, steps."""
        plan, batch = self.schedule, self.get_total_train_batch_size(args)
        epochs = math.ceil(plan.total_steps / plan.steps_per_round)
        samples = plan.total_steps * batch
        examples = plan.rounds * args.query_size
        return epochs, plan.steps_per_round, examples, samples, batch, plan.batches_per_round, plan.total_steps

    def training_step(self, *args: Any, **kwargs: Any) -> Tensor:
        if self.args.tune == "head" and self._rounds and self.learner:
            return torch.tensor(self.learner.loss, device=self.args.device)  # solved as the round began
        return super().training_step(*args, **kwargs)

    def compute_loss(
        self, model: Any, inputs: dict[str, Any], return_outputs: bool = False, num_items_in_batch: Any = None
    ) -> Any:
        """TRL's loss, with each margin multiplied by the batch's `rationality` if it has one."""
        inputs = dict(inputs)
        rationality, preference = inputs.pop("rationality", None), inputs.pop("preference", None)
        loss, outputs = super().compute_loss(model, inputs, True, num_items_in_batch)
        if rationality is not None:
            chosen, rejected = outputs.logits.chunk(2)
            centring = self.args.center_rewards_coefficient
            loss = rational_loss(chosen, rejected, rationality, preference, inputs.get("margin"), centring)
        return (loss, outputs) if return_outputs else loss

    def evaluate(self, eval_dataset: Any = None, *args: Any, **kwargs: Any) -> dict[str, float]:
        return super().evaluate(trl_datasets.for_evaluation(eval_dataset, self.args.max_pool_size), *args, **kwargs)

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        """Save the model and tokenizer as TRL does, with the posterior, the summary and a model card."""
        folder = Path(output_dir or self.args.output_dir)
        rounds = self._rounds if _internal_call and output_dir else None  # set when this is a checkpoint
        posterior = self.posterior if not self._rounds else None
        if self._rounds and (self.args.tune == "head" or not rounds):
            posterior = self._rounds.posterior()
        if self.args.should_save:
            checkpoints.drop_replaced_model(folder, isinstance(self.model, PeftModel), self.model.config.name_or_path)
            if rounds:
                checkpoints.mark(folder, self.lineage, rounds.is_temporary_save, self.args.budgets)
        super().save_model(str(folder), _internal_call=True)
        if self.args.should_save and posterior:
            save_posterior(posterior, folder, self.model, self.train_dataset[0]["chosen_ids"][:PROBE_TOKENS])
            if not self._rounds:
                write_json(folder / SUMMARY_FILE, self.summary)
                write_text(folder / "README.md", model_card(self.summary, folder.resolve().name))
        if self.args.push_to_hub and not _internal_call:
            self.push_to_hub(commit_message="Model save", revision=self.args.hub_revision)

    def create_model_card(
        self, model_name: str | None = None, dataset_name: str | None = None, tags: str | list[str] | None = None
    ) -> None:
        if not self.summary:
            super().create_model_card(model_name, dataset_name, tags)
        elif self.is_world_process_zero():
            folder = Path(self.args.output_dir)
            tags = [tags] if isinstance(tags, str) else tags or []
            write_text(folder / "README.md", model_card(self.summary, model_name or folder.name, tags, dataset_name))

    def _run_loop(self, rounds: Rounds, checkpoint: str | bool | None, kwargs: dict[str, Any]) -> TrainOutput:
        solves_head = self.args.tune == "head"
        if solves_head and self.accelerator.scaler is not None:
            self.accelerator.scaler = torch.amp.GradScaler(enabled=False)  # it refuses a step with no gradients
        try:
            with only_head_trainable(self.model) if solves_head else nullcontext():
                return super().train(checkpoint, **kwargs)
        except WaitingForPeople as waiting:
            self.waiting_for = waiting.people
        rounds.pause()
        self.callback_handler.on_train_end(self.args, self.state, self.control)
        self.is_in_train = False
        logger.info("%s", waiting_message(self.args.output_dir, self.waiting_for))
        return TrainOutput(self.state.global_step, self.learner.loss if self.learner else 0.0, {})

    def _checkpoint_to_resume(self, given: str | bool | None) -> str | None:
        """A solved head needs none: the ledger is its whole state."""
        if self.args.tune == "head":
            return None
        self.lineage = self.lineage or f"{self.args.tune}-{backbone_fingerprint(self.model)}"
        if given is not None and given is not True:
            return str(given) if given else None
        found = self.group.on_main(lambda: checkpoints.latest(Path(self.args.output_dir), self.lineage))
        if found:
            logger.info("Resuming weights and optimizer from %s.", found)
            step, budgets = checkpoints.progress(found)
            self.schedule = self.schedule.resumed_at(step, budgets != self.args.budgets)
        return str(found) if found else None

    def _plan(self, planned_labels: int, existing_labels: int) -> None:
        args = self.args
        self.schedule = Schedule.of(args, planned_labels, existing_labels)
        samples = self.schedule.batches_per_round * args.per_device_train_batch_size * args.world_size
        self.query_sampler = QuerySampler(samples, args.num_train_epochs, args.seed)

    def _keep_survivors(self, pool: list[Record], held: dict[str, list[Record]]) -> None:
        """TRL has dropped the pairs over `max_length`; count them, and follow suit."""
        self.records = trl_datasets.survivors(pool, self.train_dataset, self.processing_class)
        prepared = self.eval_dataset if isinstance(self.eval_dataset, dict) else {"": self.eval_dataset}
        kept = [r for name in held for r in trl_datasets.survivors(held[name], prepared[name], self.processing_class)]
        self.held_out = HeldOut(kept, [prepared[name] for name in held if len(prepared[name])], self.group)
        self.dropped_for_length = len(pool) - len(self.records)
        self.eval_dropped_for_length = sum(map(len, held.values())) - len(kept)
        if not self.records:
            raise InputError(f"All {len(pool)} pairs are longer than max_length={self.args.max_length}. Raise it.")
        if self.dropped_for_length or self.eval_dropped_for_length:
            counts = self.dropped_for_length, len(pool), self.eval_dropped_for_length, self.args.max_length
            logger.warning("Dropped %d of %d pool pairs and %d held-out pairs for length (max_length=%d).", *counts)

    def _read_earlier_run(self) -> tuple[dict[str, str | None], list[Entry]]:
        if not Path(self.args.output_dir, LEDGER_FILE).is_file():
            return {}, []
        with Ledger(self.args.output_dir, write=True) as ledger:
            saved = ledger.pool() if ledger.setting("clusters") else {}
            return {pair_id: category for pair_id, (_, category) in saved.items()}, ledger.entries()

    def _cluster(self, saved: dict[str, str | None]) -> dict[str, list[str]]:
        """Give a pool with no categories some, and return their typical prompts."""
        count = self.args.num_categories or (DEFAULT_CLUSTERS if len(self.teachers) > 1 else 1)
        if any(record.pair.category for record in self.records) or (count == 1 and not saved):
            return {}
        pairs = [record.pair for record in self.records]
        names, typical = self.group.on_main(
            lambda: cluster_prompts(pairs, self.model, self.processing_class, count, self.args.seed, saved)
        )
        for record, name in zip(self.records, names, strict=True):
            record.pair = replace(record.pair, category=name)
        for name, prompts in typical.items():
            logger.info("%s: %s", name, " | ".join(repr(prompt[:60]) for prompt in prompts))
        return typical
