"""`rank_policies`: from responses or models to a ranking."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from dal_trl._files import PathLike
from dal_trl._logs import show_progress
from dal_trl.data.formats.columns import ReadOptions
from dal_trl.data.records import OWN_LABELS
from dal_trl.data.shapes.policy_rows import PolicyResponse, read_policy_rows
from dal_trl.design.win_rates.standings import Standings
from dal_trl.errors import InputError
from dal_trl.labelling.buying.background import Unattended
from dal_trl.labelling.buying.buyer import WaitingForPeople
from dal_trl.people.exchange import waiting_message
from dal_trl.ranking.comparisons import Contest, check_count
from dal_trl.ranking.dry_run import plan_of_ranking
from dal_trl.ranking.result import Purchases, ranking_of
from dal_trl.ranking.run import RankingRun
from dal_trl.ranking.sampling import (
    DEFAULT_BATCH_SIZE,
    Policies,
    ResponseFile,
    Sampling,
    models_by_name,
    sampled_responses,
)
from dal_trl.ranking.settings import RankingSettings
from dal_trl.ranking.teachers import checked_teachers, trusted_patterns
from dal_trl.ranking.votes import Answers
from dal_trl.report.page import write_own_report
from dal_trl.report.ranking import Ranking
from dal_trl.report.run_files import SUMMARY_FILE
from dal_trl.teachers.base import Teacher
from dal_trl.teachers.recorded import RecordedTeacher

logger = logging.getLogger(__name__)


def rank_policies(
    data: Any,
    baseline: str,
    teachers: Sequence[Teacher] | PathLike | None,
    output_dir: PathLike,
    *,
    cost_budget: float | None = None,
    label_budget: int | None = None,
    confidence: float | None = None,
    trusted: Sequence[str] | None = None,
    policies: Policies = (),
    generation: Mapping[str, Any] | None = None,
    batch_size: int = DEFAULT_BATCH_SIZE,
    model_kwargs: Mapping[str, Any] | None = None,
    wait: bool = False,
    poll_seconds: float = 5.0,
    seed: int = 0,
    dry_run: bool = False,
    options: ReadOptions | None = None,
) -> dict[str, Any]:
    """Each policy's win rate against a baseline, as the trusted teachers would judge it. Call it again to go on.

    Args:
        data: a file, a dataset or a list, with rows of `prompt`, `completion` and `policy`. With `policies`, rows
            of `prompt` alone will do.
        baseline: a policy's name. With `policies`, it may also be a further model's name or folder.
        teachers: a list or a YAML file. With None, the ratings in the rows' `scores` answer.
        output_dir: for the ledger, the result and the report. A label that it holds is not bought again.
        cost_budget: the most to spend, on judges and trusted teachers together. It counts all that the ledger holds.
        label_budget: the most trusted labels. The judges' votes do not count towards it.
        confidence: stop once the winner is clear at this level, such as 0.95. By default the budget is spent.
        trusted: the names of trusted teachers, besides people and those that are marked so.
        policies: models to sample, as names on the hub, folders, or a trainer's folder of checkpoints. A mapping
            gives them other names.
        generation, batch_size, model_kwargs: for sampling and loading those.
        wait, poll_seconds: wait for people who answer in files, and look for their answers so often.
        seed: for the order of the prompts, and for sampling.
        dry_run: ask nobody, and return what would be asked and spent. Any models are sampled all the same.

    Returns:
        What is stored as `ranking.json`: above all the `best` policy's name, the figures of the `policies`, and the
        `conclusion` in words. `status` is "waiting" if people have tasks to answer first.
    """
    show_progress(True)
    patterns = trusted_patterns(trusted)
    settings = RankingSettings(
        str(output_dir), cost_budget, label_budget, confidence, patterns, wait, poll_seconds, seed
    )
    check_folder(output_dir)
    models = models_by_name(policies)
    prompts, responses = read_policy_rows(data, options, takes_bare_prompts=bool(models))
    asked = checked_teachers(_raters_in(responses) if teachers is None else teachers, patterns)
    if models:
        given = {response.policy for response in responses}
        if baseline not in given | models.keys():
            models = {baseline: baseline} | models
        for name in given & models.keys():
            raise InputError(f"{name!r} has responses in the file, and is among the models too. Leave one out.")
        check_count(len(given) + len(models) - 1)
        stored = ResponseFile(output_dir)
        sampling = Sampling(seed, batch_size, generation or {}, model_kwargs or {})
        for name, model in models.items():
            responses += sampled_responses(name, model, prompts, stored, sampling)
    contest = Contest.of(responses, baseline, seed)
    if dry_run:
        return plan_of_ranking(settings, contest, asked)
    ranking = rank(settings, contest, asked)
    write_own_report(output_dir)
    return ranking.as_json()


def check_folder(output_dir: PathLike) -> None:
    if Path(output_dir, SUMMARY_FILE).is_file():
        raise InputError(f"{output_dir} holds another kind of run. Give the ranking an `output_dir` of its own.")


def rank(
    settings: RankingSettings, contest: Contest, teachers: Sequence[Teacher], unattended: Unattended | None = None
) -> Ranking:
    """The result is stored after every round, so that a run that is killed can still be read."""
    if not any(contender.comparisons for contender in contest.contenders):
        standings = Standings.of([Answers([], ()).votes(contender) for contender in contest.contenders])
        return ranking_of(contest, standings, Purchases(), settings.confidence, "finished").saved(settings.output_dir)
    with closing(RankingRun(settings, contest, teachers, unattended)) as run:
        try:
            run.advance(after_a_round=lambda: run.result("stopped").saved(settings.output_dir))
        except WaitingForPeople as stop:
            logger.info("%s", waiting_message(settings.output_dir, stop.people))
            return run.result("waiting").saved(settings.output_dir)
        return run.result("finished").saved(settings.output_dir)


def _raters_in(responses: Sequence[PolicyResponse]) -> list[Teacher]:
    raters = sorted({name for response in responses for name in response.scores}, key=lambda name: name != OWN_LABELS)
    if not raters:
        raise InputError("There are no teachers to ask. Give --teachers: a YAML file, or `me` for you in the browser.")
    return [RecordedTeacher(name) for name in raters]
