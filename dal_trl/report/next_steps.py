"""What the reader of a report should do next."""

import shlex
from dataclasses import dataclass

from dal_trl._files import PathLike
from dal_trl.report.ranking import Ranking
from dal_trl.report.results import PoolResult, RunResult

AGAIN = "run the same command or script again. No label is bought twice."


@dataclass(frozen=True)
class Step:
    words: str
    command: str | None = None


def after_a_run(run: PathLike, result: RunResult) -> list[Step]:
    folder = shlex.quote(str(run))
    labelling = result.labelling
    if steps := _unfinished(folder, labelling.status, result.out_of_date is not None):
        if labelling.labels:
            form = "file" if labelling.goal == "labels" else "dpo"
            command = f"dal-trl labels {folder} --format {form} --output labels.jsonl"
            steps.append(Step("Or export the labels as they stand:", command))
        return steps
    if result.pool:
        return _after_a_pool(folder, result.pool)
    if result.online:
        command = "dal-trl rank PROMPTS --policies CHECKPOINTS --baseline MODEL --teachers me --label_budget 200"
        words = "The reward that a policy trained on cannot tell how good it is. To pick a checkpoint, rank them:"
        return [Step(words, f"{command} --output_dir ranking")]
    script = f"reward = PessimisticReward.from_pretrained({str(run)!r}).as_reward_func()"
    return [
        Step("To train a policy with GRPO or RLOO, pass this as its reward function:", script),
        Step("To serve the reward to another framework:", f"dal-trl serve {folder}"),
        Step(f"To buy more labels, raise the budget and {AGAIN}"),
    ]


def after_a_ranking(run: PathLike, ranking: Ranking) -> list[Step]:
    if steps := _unfinished(shlex.quote(str(run)), ranking.status, ranking.is_out_of_date):
        return steps
    adding = Step(f"To compare another policy, add it, raise the budget and {AGAIN}")
    if ranking.is_settled:
        return [Step(f"Use {ranking.best}."), adding]
    more = "add prompts, raise the budget" if ranking.needs_more_prompts else "raise the budget"
    return [Step(f"If you must choose now, take {ranking.best}. To be surer, {more} and {AGAIN}")]


def _unfinished(folder: str, status: str, is_out_of_date: bool) -> list[Step]:
    if is_out_of_date:
        return [Step(f"To renew the figures, {AGAIN}")]
    if status == "waiting":
        words = f"People have tasks to answer. Once they have, {AGAIN} This lists the tasks:"
        return [Step(words, f"dal-trl status {folder}")]
    return [Step(f"To go on, {AGAIN}")] if status == "stopped" else []


def _after_a_pool(folder: str, pool: PoolResult) -> list[Step]:
    steps = []
    if pool.output:
        steps.append(Step(f"The labelled file is {pool.output}."))
    else:
        command = f"dal-trl labels {folder} --format file --output labelled.jsonl"
        steps.append(Step("No file has been written yet. This writes your rows with their new labels:", command))
    for_dpo = f"dal-trl labels {folder} --format dpo --output dpo.jsonl"
    steps.append(
        Step("For TRL's DPO or reward trainer, this gives each row a prompt, a chosen and a rejected:", for_dpo)
    )
    if pool.promise and not pool.promise["is_kept"]:
        steps.append(Step(f"To reach the promised error, raise the budget and {AGAIN}"))
    elif not pool.promise and pool.pool_labels["would_mend"] > 1:
        steps.append(Step(f"To correct more labels, raise the budget and {AGAIN}"))
    return steps
