"""A policy's win rate over the one that its training began from, at each of a trainer's evaluations."""

import copy
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from transformers import TrainerCallback

from dal_trl._files import PathLike
from dal_trl._logs import show_progress
from dal_trl._trl_private import ready_to_generate
from dal_trl.data.shapes.policy_rows import PolicyResponse, Prompt
from dal_trl.design.group import Group
from dal_trl.errors import InputError
from dal_trl.labelling.buying.background import Unattended
from dal_trl.models.sharding import built_whole, is_sharded, reshard
from dal_trl.ranking.comparisons import Contest
from dal_trl.ranking.gaming import sign_of_gaming
from dal_trl.ranking.prompts import evaluation_prompts
from dal_trl.ranking.rank import check_folder, rank
from dal_trl.ranking.sampling import DEFAULT_BATCH_SIZE, ResponseFile, Sampling, responses_of, sampled_responses
from dal_trl.ranking.settings import RankingSettings
from dal_trl.ranking.teachers import checked_teachers, trusted_patterns
from dal_trl.report.page import write_own_report
from dal_trl.report.ranking import PolicyFigures
from dal_trl.teachers.base import Teacher

logger = logging.getLogger(__name__)

START = "start"
# Trainer pushes its whole folder to the hub, but for names that start like this. The prompts must stay at home.
FOLDER = "_win_rate"
# What `sampled_from` says of the rows that the trainer's own model wrote.
LIVE = "the trainer"
ANSWER_TIMEOUT = 600.0


class WinRateCallback(TrainerCallback):
    """It logs `eval_win_rate`, `eval_win_rate_low` and `eval_win_rate_high`, the last two for a 90% interval.

    Add it with `trainer.add_callback`. Then `metric_for_best_model="win_rate"` picks a checkpoint by it.

    Args:
        trainer: TRL's GRPO, RLOO, DPO or SFT trainer, with an evaluation strategy.
        teachers, trusted: as for `rank_policies`. Training waits for any people among them.
        cost_budget, label_budget: for the whole job. Each evaluation gets the share of the steps since the last.
        prompts: a file, a dataset or a list. By default those of the trainer's `eval_dataset`.
        num_prompts: the most prompts that are used, drawn at random.
        baseline: a model's name or folder, to compare with in place of the policy's own start.
        output_dir: for the ledger, the responses and the report. By default `_win_rate` in the trainer's folder.
        generation, batch_size, seed: for sampling. `max_new_tokens` is by default the trainer's own limit.
        answer_timeout: the seconds after which a silent teacher counts as down.
    """

    def __init__(
        self,
        trainer: Any,
        teachers: Sequence[Teacher] | PathLike,
        *,
        cost_budget: float | None = None,
        label_budget: int | None = None,
        trusted: Sequence[str] | None = None,
        prompts: Any = None,
        num_prompts: int = 256,
        baseline: str | None = None,
        output_dir: PathLike | None = None,
        generation: Mapping[str, Any] | None = None,
        batch_size: int = DEFAULT_BATCH_SIZE,
        seed: int = 0,
        answer_timeout: float = ANSWER_TIMEOUT,
    ) -> None:
        show_progress(trainer.args.process_index == 0)
        folder = str(output_dir or Path(trainer.args.output_dir, FOLDER))
        patterns = trusted_patterns(trusted)
        self._settings = RankingSettings(folder, cost_budget, label_budget, None, patterns, wait=True, seed=seed)
        check_folder(folder)
        self._trainer = trainer
        self._teachers = checked_teachers(teachers, patterns)
        self._prompts = evaluation_prompts(trainer.eval_dataset if prompts is None else prompts, num_prompts, seed)
        self._baseline_model = baseline
        self._unattended = Unattended(answer_timeout)
        self._tokenizer = copy.deepcopy(getattr(trainer.processing_class, "tokenizer", trainer.processing_class))
        own = {"max_new_tokens": getattr(trainer.args, "max_completion_length", None) or 128, "chat": False}
        self._sampling = Sampling(seed, batch_size, own | dict(generation or {}), cuts_are_expected=True)
        template = getattr(trainer.args, "chat_template_kwargs", None)
        if template:
            own_template = {"chat_template_kwargs": template}
            self._prompts = [replace(one, template=own_template | one.template) for one in self._prompts]
        self._has_baseline = False
        self._has_asked = False

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._take_baseline(state.global_step)

    def on_evaluate(self, args: Any, state: Any, control: Any, metrics: Any = None, **_: Any) -> None:
        self._take_baseline(state.global_step)
        if state.global_step == 0 and self._baseline_model is None:
            figures = {"eval_win_rate": 0.5, "eval_win_rate_low": 0.5, "eval_win_rate_high": 0.5}
        else:
            name = f"checkpoint-{state.global_step}"
            responses = self._sampled(name)
            figures = Group.world().on_main(lambda: self._compared(name, responses, state))
        if metrics is not None:
            metrics.update(figures)
        self._trainer.log(dict(figures))
        if args.process_index == 0 and (warning := sign_of_gaming(state.log_history)):
            logger.warning("%s", warning)

    def on_train_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if args.process_index == 0 and self._has_asked:
            write_own_report(self._settings.output_dir)

    def _take_baseline(self, step: int) -> None:
        """A job that is resumed no longer has its first weights, so it goes on with the responses that they gave."""
        if self._has_baseline:
            return
        responses = self._sampled(START) if step == 0 and self._baseline_model is None else None
        Group.world().on_main(lambda: self._store_baseline(responses, step))
        self._has_baseline = True

    def _store_baseline(self, responses: list[PolicyResponse] | None, step: int) -> None:
        stored = ResponseFile(self._settings.output_dir)
        if step == 0:
            stored.keep_only([START])  # an earlier job's checkpoints are not this one's
        if responses is not None:
            stored.put(START, LIVE, responses)
        elif self._baseline_model is not None:
            with built_whole():
                sampled_responses(START, self._baseline_model, self._prompts, stored, self._sampling)
        elif not stored.responses(START, self._prompts):
            raise InputError(
                f"Training goes on from step {step}, and {stored.path} has no responses from its start to these "
                "prompts. Give WinRateCallback the model that it began from, as `baseline`."
            )

    def _sampled(self, name: str) -> list[PolicyResponse]:
        """Each process samples a share of the prompts. Sharded weights need all processes for each, so all do all."""
        world = Group.world()
        model = self._trainer.model
        share = range(len(self._prompts)) if is_sharded(model) else world.shard(len(self._prompts))
        prompts: list[Prompt] = [self._prompts[place] for place in share]
        was_training = model.training
        with ready_to_generate(self._trainer) as unwrapped:
            own = responses_of(name, unwrapped, self._tokenizer, prompts, self._sampling)
        reshard(model)
        model.train(was_training)
        return own if is_sharded(model) else [response for some in world.gather(own) for response in some]

    def _compared(self, name: str, responses: list[PolicyResponse], state: Any) -> dict[str, float]:
        """A fault at the first comparison is one of the set-up, and is raised. A later one costs only its figures."""
        try:
            figures = self._ranked(name, responses, state)
        except Exception as error:
            if not self._has_asked:
                raise
            logger.error("There is no win rate for step %d, and training goes on. %s", state.global_step, error)
            return {"eval_win_rate": math.nan, "eval_win_rate_low": 0.0, "eval_win_rate_high": 1.0}
        self._has_asked = True
        if figures.win_rate is None:
            logger.warning("Step %d has no trusted label, so it has no win rate. Raise the budget.", state.global_step)
        found = {"eval_win_rate_low": figures.low, "eval_win_rate_high": figures.high}
        if figures.judges_win_rate is not None:
            found["eval_win_rate_by_judges"] = figures.judges_win_rate
        return {"eval_win_rate": math.nan if figures.win_rate is None else figures.win_rate, **found}

    def _ranked(self, name: str, responses: list[PolicyResponse], state: Any) -> PolicyFigures:
        stored = ResponseFile(self._settings.output_dir)
        stored.put(name, LIVE, responses)
        so_far = [one for policy in stored.policies for one in stored.responses(policy, self._prompts)]
        contest = Contest.of(so_far, START, self._settings.seed)
        share = min(max(state.global_step, 1) / state.max_steps, 1.0) if state.max_steps else 1.0
        settings = replace(self._settings, budget_share=share, only=name)
        with built_whole():  # a local judge is this process's own
            ranking = rank(settings, contest, self._teachers, self._unattended)
        return next(figures for figures in ranking.policies if figures.name == name)
