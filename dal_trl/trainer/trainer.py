"""TRL's `RewardTrainer`, choosing which labels to buy."""

import inspect
import logging
import math
import os
from collections.abc import Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader
from transformers import PrinterCallback, ProgressCallback, Trainer, TrainerControl
from transformers.modeling_outputs import SequenceClassifierOutput
from transformers.trainer_utils import TrainOutput
from trl import RewardTrainer

from dal_trl._files import PathLike
from dal_trl._logs import show_progress
from dal_trl._trl_private import drop_running_accuracy
from dal_trl.design.arrays import Array, host
from dal_trl.design.group import Group
from dal_trl.design.head.posterior import Posterior
from dal_trl.design.learner import DualActiveLearner
from dal_trl.errors import InputError
from dal_trl.evaluation.held_out import HeldOut
from dal_trl.evaluation.metrics import hits, log_losses
from dal_trl.features.packed_forward import packed_logits
from dal_trl.features.pool_features import PoolFeatures
from dal_trl.features.tokenised import TokenisedPairs
from dal_trl.labelling.buying.budgets import planned_labels
from dal_trl.labelling.buying.buyer import WaitingForPeople
from dal_trl.labelling.buying.reconcile import earlier_run
from dal_trl.labelling.categories import assign_categories
from dal_trl.labelling.index import RunIndex
from dal_trl.labelling.model_link import ModelLink
from dal_trl.labelling.run import Run
from dal_trl.labelling.settings import RunSettings
from dal_trl.models.architectures import backbone_config
from dal_trl.models.cutting import readout_model_of
from dal_trl.models.fingerprint import backbone_fingerprint
from dal_trl.models.head import head_weight, is_quantised, set_head
from dal_trl.models.precision import precision_facts
from dal_trl.models.sharding import built_whole, from_weights, gathered
from dal_trl.people.exchange import Waiting, waiting_message
from dal_trl.signals.roster import Signals
from dal_trl.signals.run_signals import RunSignals
from dal_trl.teachers.base import Teacher
from dal_trl.trainer import checkpoints, hub, trl_datasets
from dal_trl.trainer.config import ActiveRewardConfig
from dal_trl.trainer.dry_run import plan_of
from dal_trl.trainer.inputs import Inputs, decided_records, read_inputs
from dal_trl.trainer.log_lines import LogLines
from dal_trl.trainer.loss import rational_loss
from dal_trl.trainer.model_setup import (
    check_head_is_saved,
    only_head_trainable,
    resolve_tuning,
    set_up_model,
    undo_bfloat16,
)
from dal_trl.trainer.rounds import Rounds
from dal_trl.trainer.run_data import RunData
from dal_trl.trainer.sampler import AnsweredQueries, QuerySampler, WeightedCollator
from dal_trl.trainer.saving import RunSaver
from dal_trl.trainer.schedule import Schedule
from dal_trl.trainer.summing_up import sum_up_training

logger = logging.getLogger(__name__)


class ActiveRewardTrainer(RewardTrainer):
    """Trains a reward model on the (pair, teacher) queries worth most. It takes every `RewardTrainer` argument.

    Args:
        train_dataset: the pool, labelled or not: a dataset, a stream, a list of mappings, or the path of a file.
        teachers: who can be asked, or the path of a YAML file of them. By default, the pool's own labels or votes.
        existing_labels: labels that are already paid for, in any form that a pool can have.
        signals: scores that the reward may use beside the model's features, or the path of a YAML file of them.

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
        signals: Signals = None,
        **kwargs: Any,
    ) -> None:
        args = _checked_config(args, model)
        show_progress(args.process_index == 0)
        hub.push_only_at_the_end(args)
        kwargs |= dict(zip(list(inspect.signature(RewardTrainer).parameters)[5:], more, strict=False))
        # A config that is used again should get its default anew, not the one filled in last time.
        args.tune_was_given = args.tune is not None and getattr(args, "tune_was_given", True)
        args.tune = resolve_tuning(args.tune if args.tune_was_given else None, model, kwargs.get("peft_config"))
        logger.info("dal-trl: tune=%s, strategy=%s.", args.tune, args.strategy)

        self.group = Group.world()

        def read_ledger(teachers: Sequence[Teacher] | None) -> Any:
            return self.group.on_main(lambda: earlier_run(args.output_dir, teachers))

        inputs = read_inputs(
            train_dataset,
            eval_dataset,
            teachers,
            existing_labels,
            signals,
            args.max_pool_size,
            read_ledger,
            args.goal == "labels",
        )
        self.teachers, self._existing = inputs.teachers, inputs.existing
        self._set_up_trl(model, args, data_collator, bool(inputs.held_out), kwargs)
        self._tokenise(inputs, isinstance(eval_dataset, Mapping))
        saved_categories, entries = read_ledger(self.teachers)
        settings = RunSettings.of(args)
        with gathered(self.model.get_input_embeddings().weight):
            self.clusters = assign_categories(
                self.records,
                self.model,
                self.processing_class,
                settings,
                len(self.teachers),
                saved_categories,
                self.group,
            )
        self.signals, self._entries = inputs.signals, entries
        self._signals = RunSignals(
            self.signals, args.output_dir, self.group, not self.clusters, not args.disable_tqdm, self.processing_class
        )
        self._plan(
            planned_labels(settings, RunIndex(self._data.pool.records, self.teachers, entries)), len(self._existing)
        )
        self.lineage = ""
        self.learner: DualActiveLearner | None = None
        self.posterior: Posterior | None = None
        self.summary: dict[str, Any] = {}
        self.waiting_for: dict[str, Waiting] = {}
        self._rounds: Rounds | None = None
        self._evaluated_leads: list[Array] = []
        self._evaluates_own_set = False

    def train(
        self,
        resume_from_checkpoint: str | bool | None = None,
        trial: Any = None,
        ignore_keys_for_eval: list[str] | None = None,
        **kwargs: Any,
    ) -> TrainOutput:
        """Spend the budget and train. On an `output_dir` that holds a run, this continues it."""
        kwargs |= {"trial": trial, "ignore_keys_for_eval": ignore_keys_for_eval}
        self.args.check()
        self.waiting_for = {}
        data = self._data
        tells_accuracy = not data.held_out.records
        run = Run(RunSettings.of(self.args), data.pool.records, self.teachers, self.group, data.alike, tells_accuracy)
        with closing(run):
            with built_whole():
                run.open(self._existing, self.clusters)
                if self.signals:
                    self._signals.budget = self.args.cost_budget
                    self._signals.fit(data.pool, list(data.held_parts.values()))
            index = run.buyer.books.index
            self._plan(planned_labels(run.settings, index), sum(entry.round == 0 for entry in index.entries))
            self._log_lines.last_round = run.tallies.recorded_rounds - 1
            link = self._link = ModelLink(self.model, self._features(), data.pool, run, self.args.tune == "head")
            start = partial(self._start, run, link)
            if not self.args.uses_engine:
                start(0)
            checkpoint = self._checkpoint_to_resume(resume_from_checkpoint)
            rounds = self._rounds = self._new_rounds(run, link)
            rounds.start = start if self.args.uses_engine else None
            self.add_callback(rounds)
            try:
                output = self._run_loop(rounds, checkpoint, kwargs)
            finally:
                self.remove_callback(rounds)
                self._rounds = None
            self.learner = run.learner
            if not link.is_frozen:
                run.catch_up()
            run.learner.catch_up()
            self.posterior = self._posterior_of(link)
            self.summary = sum_up_training(rounds, data, self.posterior, self.state.log_history, self.waiting_for)
        return output

    def dry_run(self) -> dict[str, Any]:
        """What `train()` would do and cost at most. Nobody is asked, and no ledger is made."""
        if self.args.uses_engine:
            raise InputError("A dry run times the whole model in one process. Run it without FSDP or DeepSpeed.")
        return plan_of(self.args, self._data, self.teachers, self.signals, self._entries, self._features())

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
        if self.args.tune == "head" and self._rounds:
            return torch.tensor(self._rounds.run.learner.loss, device=self.args.device)  # solved as the round began
        return super().training_step(*args, **kwargs)

    def compute_loss(
        self, model: Any, inputs: dict[str, Any], return_outputs: bool = False, num_items_in_batch: Any = None
    ) -> Any:
        """TRL's loss, with each margin multiplied by the batch's `rationality` if it has one."""
        inputs = dict(inputs)
        rationality, preference = inputs.pop("rationality", None), inputs.pop("preference", None)
        weight, lead = inputs.pop("weight", None), inputs.pop("signal_lead", 0.0)
        if rationality is not None and self.args.pack_batches:
            logits = packed_logits(model, self.model, inputs)
            model = model if logits is None else lambda **_: SequenceClassifierOutput(logits=logits)
        loss, outputs = super().compute_loss(model, inputs, True, num_items_in_batch)
        if rationality is not None:
            chosen, rejected = outputs.logits.chunk(2)
            centring = self.args.center_rewards_coefficient
            chosen, rejected = chosen.flatten() + lead / 2, rejected.flatten() - lead / 2
            loss = rational_loss(chosen, rejected, rationality, preference, inputs.get("margin"), centring, weight)
        elif not self.model.training:
            chosen, rejected = outputs.logits.detach().flatten().chunk(2)
            self._evaluated_leads.append(host(self.accelerator.gather_for_metrics(chosen - rejected)))
        return (loss, outputs) if return_outputs else loss

    def evaluate(self, eval_dataset: Any = None, *args: Any, **kwargs: Any) -> dict[str, float]:
        if self.signals:
            return self._evaluate_with_signals(eval_dataset, kwargs.get("metric_key_prefix", "eval"))
        self._evaluated_leads, self._evaluates_own_set = [], eval_dataset is None
        metrics = super().evaluate(self._for_evaluation(eval_dataset), *args, **kwargs)
        parts: Any = self.eval_dataset if eval_dataset is None else eval_dataset
        for figure in ("accuracy", "log_loss") if isinstance(parts, Mapping) else ():
            sized = [
                (metrics[key], len(part))
                for name, part in parts.items()
                if (key := f"eval_{name}_{figure}") in metrics
            ]
            if sized:
                metrics[f"eval_{figure}"] = sum(value * size for value, size in sized) / sum(size for _, size in sized)
        return metrics

    def log(self, logs: dict[str, float], start_time: float | None = None) -> None:
        """An evaluation gets the accuracy and log-loss that the rounds report."""
        prefix = next((key.removesuffix("_runtime") for key in logs if key.endswith("_runtime")), None)
        if prefix and self._evaluated_leads and f"{prefix}_loss" in logs:
            lead, self._evaluated_leads = np.concatenate(self._evaluated_leads), []
            unseen = self.held_out.is_unseen
            lead = lead[unseen] if self._evaluates_own_set and len(lead) == len(unseen) and unseen.any() else lead
            drop_running_accuracy(self)
            logs[f"{prefix}_accuracy"], logs[f"{prefix}_log_loss"] = (
                hits(lead).mean().item(),
                log_losses(lead).mean().item(),
            )
        super().log(logs, start_time)

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        """Save the model and tokenizer as TRL does, with the posterior, the summary and a model card."""
        folder = Path(output_dir or self.args.output_dir)
        checkpointing = self._rounds if _internal_call and output_dir else None
        posterior = self.posterior if not self._rounds else None
        if self._rounds and (self.args.tune == "head" or not checkpointing):
            posterior = self._posterior_of(self._rounds.link)
        saver = self._saver()
        saver.save(folder, posterior, checkpointing)
        if self.args.should_save and posterior and not self._rounds:
            saver.describe(folder, self.summary)
        if self.args.push_to_hub and not _internal_call:
            self.push_to_hub(commit_message="Model save", revision=self.args.hub_revision)

    def push_to_hub(
        self,
        commit_message: str | None = "End of training",
        blocking: bool = True,
        token: str | None = None,
        revision: str | None = None,
        private: bool | None = None,
        **kwargs: Any,
    ) -> Any:
        """Save, and push what loading needs. The ledger and all text go only with `push_run_data`."""
        args = self.args
        if self.hub_model_id is None:
            if private is not None:
                args.hub_private_repo = private  # older transformers read it only from here
            self.init_hf_repo(token=token or args.hub_token)
        self.save_model(_internal_call=True)
        if not self.is_world_process_zero():
            return None
        self.create_model_card(**{"model_name": str(self.hub_model_id).split("/")[-1]} | kwargs)
        settings = {"token": token or args.hub_token, "revision": revision or args.hub_revision}
        return hub.upload(
            args, str(self.hub_model_id), commit_message=commit_message, run_as_future=not blocking, **settings
        )

    def create_model_card(
        self, model_name: str | None = None, dataset_name: str | None = None, tags: str | list[str] | None = None
    ) -> None:
        if not self.summary:
            super().create_model_card(model_name, dataset_name, tags)
        elif self.is_world_process_zero():
            folder = Path(self.args.output_dir)
            tags = [tags] if isinstance(tags, str) else tags or []
            self._saver().write_card(folder, self.summary, model_name or folder.name, tags, dataset_name)

    def end(self) -> None:
        """Finish the trackers and the process group. Older transformers lack this."""
        self.accelerator.end_training()

    def _set_up_trl(self, model: Any, args: Any, collator: Any, evaluates: bool, kwargs: dict[str, Any]) -> None:
        tokenizer, quantization = kwargs.pop("processing_class", None), kwargs.pop("quantization_config", None)
        setup = set_up_model(model, args, tokenizer, quantization, kwargs.pop("peft_config", None))
        loading, args.model_init_kwargs = args.model_init_kwargs, None
        try:
            with trl_datasets.stand_in() as rows:
                held = rows if evaluates else None
                super().__init__(
                    setup.model, args, collator, rows, held, setup.tokenizer, peft_config=setup.peft_config, **kwargs
                )
        except (ValueError, NotImplementedError) as error:
            if setup.peft_config is None or isinstance(error, InputError):
                raise
            kind = backbone_config(setup.model).model_type
            raise InputError(
                f"A {kind} model cannot be set up with this adapter: {error} Or use tune='head'."
            ) from error
        finally:
            args.model_init_kwargs = loading
        check_head_is_saved(self.model)
        if self.is_fsdp_enabled and getattr(self.accelerator.state.fsdp_plugin, "fsdp_version", 1) != 2:
            raise InputError("FSDP1 is not supported. Set `fsdp_version: 2`, as TRL's fsdp2.yaml does.")
        self._lacks_base = setup.lacks_base
        self.model.config.problem_type = "regression"  # or vLLM would add a sigmoid
        if is_quantised(self.model) and not args.bf16:
            undo_bfloat16(self.model)
        self._log_lines = LogLines()
        for printer in (PrinterCallback, ProgressCallback):
            if self.pop_callback(printer):
                self.add_callback(self._log_lines)
        if own := readout_model_of(self.model):
            own.score.float()
            self.data_collator: Any = trl_datasets.ResponseCollator(self.data_collator)
            args.remove_unused_columns = False
        keeps_head = setup.has_trained_head if args.start_from_head is None else args.start_from_head
        head = from_weights(self.model, self.group, partial(head_weight, self.model))
        self.starting_head = head if keeps_head else None
        set_head(self.model, head)

    def _tokenise(self, inputs: Inputs, has_named_sets: bool) -> None:
        self._data = data = RunData.of(inputs, self.model, self.processing_class, self.args, self.group)
        pool = data.pool
        self.records, self.held_out = list(pool.records), data.held_out
        self.is_conversational = data.encoder.conversational
        self.dropped_for_length, self.eval_dropped_for_length = pool.dropped, data.held_out.dropped
        if not self.args.uses_engine:
            self._features().check(pool.texts[0][0])
        self.train_dataset, self.answered_queries = trl_datasets.pool_dataset(pool), AnsweredQueries(pool)
        held_sets = {name: trl_datasets.held_out_dataset(part) for name, part in data.held_parts.items()}
        self.eval_dataset = held_sets if has_named_sets else held_sets.get("")

    def _evaluate_with_signals(self, source: Any, prefix: str) -> dict[str, float]:
        """TRL's loop sees the model alone, which is only a part of this reward."""
        if not hasattr(self, "_link"):
            raise InputError("The signals have no weights yet. Call `train()` before `evaluate()`.")
        parts = list(self._data.held_parts.values())
        if source is not None:
            sets = source.values() if isinstance(source, Mapping) else [source]
            records = [record for one in sets for record in decided_records(one, self.args.max_pool_size, True)]
            self._signals.join(part := TokenisedPairs.of(records, self._data.encoder, self.args.max_length))
            parts = [part]
        held_out = HeldOut(parts, self.group)
        held_out.embed(self._features(), cached=self._link.is_frozen)
        if not (found := held_out.measure(self._link.theta, 0)):
            raise InputError("There is nothing to evaluate on. Give an `eval_dataset`.")
        metrics = {f"{prefix}_{name}": found[f"eval_{name}"] for name in ("accuracy", "log_loss")}
        metrics[f"{prefix}_loss"] = found["eval_log_loss"]
        self.log(metrics)
        self.control: TrainerControl = self.callback_handler.on_evaluate(self.args, self.state, self.control, metrics)
        return metrics

    def _for_evaluation(self, source: Any) -> Any:
        if isinstance(source, Mapping):
            return {name: self._for_evaluation(part) for name, part in source.items()}
        if (
            source is None
            or isinstance(source, str)
            or trl_datasets.STARTS[0] in (getattr(source, "column_names", None) or ())
        ):
            return source
        records = decided_records(source, self.args.max_pool_size)
        return trl_datasets.held_out_dataset(TokenisedPairs.of(records, self._data.encoder, self.args.max_length))

    def _features(self) -> PoolFeatures:
        return PoolFeatures(self.model, self.args, self.group)

    def _start(self, run: Run, link: ModelLink, step: int) -> None:
        if self.args.uses_engine:
            link.features.check(self._data.pool.texts[0][0])
        link.start(self.starting_head, self._signals.columns if self.signals else None, is_untrained=not step)
        self.learner = run.learner

    def _new_rounds(self, run: Run, link: ModelLink) -> Rounds:
        return Rounds(
            self.args,
            self.schedule,
            run,
            link,
            self.held_out,
            self.answered_queries,
            self.query_sampler,
            log=partial(Trainer.log, self),  # past TRL's, which would empty its running metrics into the line
            lineage=self.lineage,
            has_trained_head=self.starting_head is not None,
        )

    def _run_loop(self, rounds: Rounds, checkpoint: str | bool | None, kwargs: dict[str, Any]) -> TrainOutput:
        solves_head = self.args.tune == "head"
        if solves_head and self.accelerator.scaler is not None:
            self.accelerator.scaler = torch.amp.GradScaler(enabled=False)  # it refuses a step with no gradients
        try:
            with only_head_trainable(self.model) if solves_head else nullcontext():
                return super().train(checkpoint, **kwargs)
        except WaitingForPeople as waiting:
            self.waiting_for = waiting.people
        rounds.pause(self.state.global_step)
        self.callback_handler.on_train_end(self.args, self.state, self.control)
        self.is_in_train = False
        logger.info("%s", waiting_message(self.args.output_dir, self.waiting_for))
        return TrainOutput(self.state.global_step, self.learner.loss if self.learner else 0.0, {})

    def _checkpoint_to_resume(self, given: str | bool | None) -> str | None:
        """A solved head needs none: the ledger is its whole state."""
        if self.args.tune == "head":
            return None
        self.lineage = (
            self.lineage
            or f"{self.args.tune}-{from_weights(self.model, self.group, partial(backbone_fingerprint, self.model))}"
        )
        if given is not None and given is not True:
            return str(given) if given else None
        found = self.group.on_main(lambda: checkpoints.latest(Path(self.args.output_dir), self.lineage))
        if found:
            logger.info("Resuming weights and optimizer from %s.", found)
            step, budgets = checkpoints.progress(found)
            self.schedule = self.schedule.resumed_at(step, budgets != self.args.budgets)
        return str(found) if found else None

    def _plan(self, labels: int, existing_labels: int) -> None:
        args = self.args
        self.schedule = Schedule.of(args, labels, existing_labels)
        samples = self.schedule.batches_per_round * args.per_device_train_batch_size * args.world_size
        self.query_sampler = QuerySampler(samples, args.num_train_epochs, args.seed)

    def _posterior_of(self, link: ModelLink) -> Posterior:
        facts = {"conversational": self.is_conversational, "tune": self.args.tune} | precision_facts(self.args)
        return replace(
            link.posterior(), metadata=facts | ({"signals": self._signals.stored()} if self.signals else {})
        )

    def _saver(self) -> RunSaver:
        save_as_trl = partial(super().save_model, _internal_call=True)
        return RunSaver(
            self.model,
            self.processing_class,
            self.args,
            self._data.pool.texts[0][0],
            self.is_conversational,
            save_as_trl,
            bool(self.signals),
            self._lacks_base,
        )


def _checked_config(args: Any, model: Any) -> ActiveRewardConfig:
    if args is None:
        name = os.fspath(model) if isinstance(model, str | os.PathLike) else model.config.name_or_path
        return ActiveRewardConfig(f"{name.split('/')[-1]}-Reward")
    if not isinstance(args, ActiveRewardConfig):
        raise InputError(f"`args` is a {type(args).__name__}. Use ActiveRewardConfig, and set its `label_budget`.")
    return args
