"""A run on a policy's rollouts: it buys the labels that are due, and gives the head that follows from them."""

import itertools
import logging
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from dal_trl.data.groups import response_keys
from dal_trl.data.pair_pool import PairPool, set_id_of
from dal_trl.data.records import Record, digest
from dal_trl.design.arrays import Array
from dal_trl.design.head.posterior import Posterior
from dal_trl.design.head.running import RunningPosterior
from dal_trl.errors import LedgerError
from dal_trl.evaluation.own_figures import signal_figures
from dal_trl.labelling import paced
from dal_trl.labelling.buying.background import Unattended
from dal_trl.labelling.choosing.batching import MONEY_ROUNDING
from dal_trl.labelling.run import Run
from dal_trl.labelling.settings import RunSettings
from dal_trl.ledger.schema import PASSED
from dal_trl.ledger.signal_usage import signal_usage
from dal_trl.models.sharding import built_whole
from dal_trl.online import window
from dal_trl.online.agreement import HeldOutAgreement
from dal_trl.online.asking import GroupAnswer, GroupAsker
from dal_trl.online.examples import Examples
from dal_trl.online.group_rewards import Judged
from dal_trl.online.groups import RolloutGroup
from dal_trl.online.pacing import Allowance, Pace
from dal_trl.online.pools import RolloutPool
from dal_trl.online.rollouts import RecentRollouts, Rollout, RolloutPair
from dal_trl.online.starting_point import StartingPoint, is_worth_holding
from dal_trl.policy.readings import Readings
from dal_trl.policy.reward import PessimisticReward
from dal_trl.report.results import ModelResult, OnlineResult
from dal_trl.report.summary import sum_up
from dal_trl.teachers.base import Teacher

logger = logging.getLogger(__name__)
P = TypeVar("P", Posterior, RunningPosterior)

# Labels are bought once there are so many new pairs for each query of a round, so that there is a choice.
PAIRS_PER_QUERY = 2
# A job that ends with less than this share of its budget spent says so.
NEARLY_SPENT = 0.9
LONGEST_HISTORY = 400


@dataclass(frozen=True)
class HeadUpdate:
    """`posterior` is None unless it has changed, with the rollouts up to this `step`. `figures` are for the log."""

    posterior: RunningPosterior | None
    figures: dict[str, float]
    step: float = 0


@dataclass(frozen=True)
class Step:
    """Where a policy's training stands: at the step `number` of `total`.

    Attributes:
        reward_std: the mean standard deviation of the batch's rewards.
        group_figures: those of `GroupRewards`, where teachers are asked about groups.
    """

    number: float
    total: float
    reward_std: float | None = None
    group_figures: Mapping[str, float] | None = None


class OnlineLabeller:
    """All of its methods are called from one thread, which holds the ledger. It only reads from `reward`."""

    def __init__(
        self,
        settings: RunSettings,
        teachers: Sequence[Teacher],
        reward: PessimisticReward,
        start: StartingPoint,
        unattended: Unattended,
    ) -> None:
        self._unattended = unattended
        self._settings = (
            replace(settings, random_share=None) if any(one.takes_groups for one in teachers) else settings
        )
        self._teachers = teachers
        self._reward = reward
        self._start = start
        self._metadata = reward.head.metadata
        self._recent = RecentRollouts()
        self._pairs = start.read_next(window.MOST_HELD)  # the latest that have been asked about, or are on offer
        self._earlier = window.EarlierLabels()
        self._let_go: set[str] = set()  # the ids of the pairs and groups whose labels are among the earlier
        self._has_new_groups = False
        self._pairs_allowed = Allowance(settings.ask_share or 0.0, starts_at_once=True)
        self._pairs_owed = 0
        self._agreement = HeldOutAgreement()
        self._random_share = 1.0 if settings.random_share is None else settings.random_share
        self._has_given_a_head = False
        self._has_logged_the_end = False
        # These belong to the run, while one is open.
        self._open_run: Run | None = None
        self._pool: RolloutPool | None = None
        self._asker: GroupAsker | None = None
        self._pace = Pace()
        self._history: list[dict[str, Any]] = []
        self._examples = Examples({})
        self._answers_seen: dict[int, float | None] = {}
        self._margins_before: dict[str, float] = {}  # by pair, under the head before its latest labels

    def open(self, fresh: Sequence[RolloutPair] = ()) -> bool:
        """Take the ledger, if it is not held already. False while there is no pair."""
        if self._open_run is not None:
            return True
        if not (fresh or self._pairs):
            return False
        pool = self._offer(fresh)
        every_pair = PairPool([*pool.pairs, *map(Record, self._start.unread)])
        run = self._open_run = paced.paced_run(self._settings, every_pair, self._teachers, self._unattended)
        try:
            with built_whole():  # a local judge is this process's own
                run.open(self._start.labels, trust=self._start.trust)
            run.set_pool(pool.pairs, **pool.run_arguments)
            while self._start.unread:
                self._pairs |= self._start.read_next(window.MOST_HELD)
                self._set_pool([])
        except BaseException:
            self._open_run = None
            run.close()
            raise
        self._asker = GroupAsker(run, self._settings.ask_share, self._random_share, self._features_for_the_learner)
        self._pace = Pace()
        self._history = run.buyer.setting("online", [])
        self._examples = Examples(run.buyer.setting("examples", {}))
        self._answers_seen = self._answers()
        self._note_margins()
        return True

    def judge(self, groups: Sequence[RolloutGroup], step: Step) -> Judged:
        """Ask about those of a step's groups that are due. The head learns from the answers in `follow`."""
        self._pairs_owed += self._pairs_allowed.take(len(groups))
        asked_of = [group for group in groups if group.question.has_a_choice]
        if not self.open([pair for one in asked_of[:1] for pair in one.with_features([one.question.first_pair()])]):
            return Judged()
        assert self._asker is not None
        self._run.buyer.step = int(step.number)
        rounds = self._run.tallies.round
        answers = self._asker.ask(groups, self._share_due(step))
        self._has_new_groups |= self._run.tallies.round > rounds
        for answer in answers.by_group.values():
            self._hold(answer.pairs)
            for asked, for_b in zip(answer.pairs, answer.for_b, strict=True):
                self._examples.add_answer(
                    asked, for_b, self._teachers[answer.teacher_index].name, step.number, step.total
                )

        trusted = self._run.learner.trusted
        of_judges = {
            place: one
            for place, one in answers.by_group.items()
            if one.pairs and one.pairs[0].pair.id in self._pairs and not trusted[one.teacher_index]
        }
        if of_judges:
            self._learn_from_groups()
        decide_by_groups = any(trusted[index] for index in self._group_teachers)
        return Judged(
            scores={place: np.array(answer.scores, float) for place, answer in answers.by_group.items()},
            verdicts={place: self._verdicts(groups[place], answer) for place, answer in of_judges.items()},
            missed=answers.missed,
            unfair=answers.unfair,
            pair_agreement=None if decide_by_groups else self._agreement.with_the_trusted(),
        )

    def follow(self, rollouts: Sequence[Rollout], step: Step) -> HeadUpdate:
        """Take in the rollouts up to this step, buy the pairs that are due, and learn from all that is new."""
        is_beside_groups = step.group_figures is not None
        left_out = self._group_teachers if is_beside_groups else []
        if not is_beside_groups:
            self._pairs_owed += self._pairs_allowed.take(len({digest(one.sample.prompt) for one in rollouts}))
        if len(left_out) < len(self._teachers):
            self._recent.add(rollouts)
        fresh = self._recent.pairs()
        is_opening = self._open_run is None
        if not self.open(fresh):
            return HeadUpdate(None, {})
        run = self._run
        run.buyer.step = int(step.number)
        run.buyer.read_bills()
        self._examples.add_rollouts(rollouts, step.number, step.total)
        self._learn_from_groups()

        share, most = self._pairs_due(step)
        cannot_wait = not run.labels or step.number + 1 >= step.total
        has_a_choice = len(fresh) >= PAIRS_PER_QUERY * run.settings.query_size
        if fresh and most and run.is_short_of(share) and (has_a_choice or cannot_wait):
            if not is_opening:
                self._set_pool(fresh)
            before = run.tallies.committed_labels
            paced.top_up(run, share, most, left_out)
            if not is_beside_groups:
                paced.insist_on_a_first_label(run, share, most)
            self._pairs_owed = min(self._pairs_owed - (run.tallies.committed_labels - before), 0)
            self._wait_for_people(is_beside_groups)
            self._let_go_of_the_unasked()
        else:
            paced.listen(run)
            self._wait_for_people(is_beside_groups)

        has_news = self._score_new_answers(step)
        labels = run.tallies.bought if is_beside_groups else self._earlier.count + len(run.labels)
        figures = {"spend": run.buyer.spend, "labels": labels, **self._tokens(), **self._agreement.figures()}
        if has_news:
            line = {"step": step.number, "doubt": step.reward_std, **figures, **(step.group_figures or {})}
            self._note_in_history(line)
        self._log_if_spent()
        if 0 < step.total <= step.number + 1:
            self._log_if_unspent()
        if has_news or is_opening or not self._has_given_a_head:
            self._has_given_a_head = True
            posterior = self._current_pool.running_posterior(run.learner.model)
            return HeadUpdate(self._for_the_reward(posterior), figures, step.number)
        return HeadUpdate(None, figures)

    def finish(self) -> Posterior | None:
        """The posterior to save, fitted anew to the ledger's labels; None if there has been no pair."""
        if not self.open():
            return None
        self._run.buyer.wait_for_judges()
        self._learn_from_groups()
        paced.listen(self._run)
        self._score_new_answers(None)
        self._run.buyer.set_setting("examples", self._examples.stored)
        self._log_if_unspent()
        pairs = self._start.read_again(self._pairs) if self._earlier.count else list(self._pairs.values())
        self._pool = RolloutPool.of(pairs, self._reward, self._start.head, window.EarlierLabels())
        self._run.set_pool(self._pool.pairs, **self._pool.run_arguments)
        return self._for_the_reward(self._run.learner.posterior)

    def sum_up(self, posterior: Posterior, model: ModelResult) -> dict[str, Any]:
        if columns := self._current_pool.signal_columns:
            model = replace(model, signals=signal_figures(self._run.learner, posterior, columns, lambda _: None))
        return sum_up(self._run, model=model, online=OnlineResult(self._history))

    def close(self) -> None:
        """Once the answers that are under way have been written down."""
        run = self._open_run
        self._open_run = None
        if run:
            with closing(run), suppress(LedgerError):
                run.buyer.wait_for_judges()

    @property
    def is_open(self) -> bool:
        return self._open_run is not None

    @property
    def has_labels(self) -> bool:
        return self._open_run is not None and self._open_run.tallies.has_labels

    @property
    def has_pairs_to_read(self) -> bool:
        """Whether `open` will run the reward's model."""
        return bool(self._start.unread)

    @property
    def _run(self) -> Run:
        assert self._open_run is not None
        return self._open_run

    @property
    def _current_pool(self) -> RolloutPool:
        assert self._pool is not None
        return self._pool

    @property
    def _group_teachers(self) -> list[int]:
        return [index for index, teacher in enumerate(self._teachers) if teacher.takes_groups]

    def _share_due(self, step: Step) -> float:
        """Of the budget."""
        run = self._run
        return self._pace.share_due(step.number, step.total, run.buyer.progress, has_labels=bool(run.labels))

    def _pairs_due(self, step: Step) -> tuple[float, int]:
        """The share of the budget to buy pairs up to, and about the most pairs. `ask_share` allows one a group."""
        if self._settings.ask_share is not None:
            return 1.0, max(self._pairs_owed, 0)
        return self._share_due(step), len(self._recent) * len(self._teachers)

    def _wait_for_people(self, is_beside_groups: bool) -> None:
        """Beside groups a head that knows nothing does no harm, so not even their first answers are waited for."""
        if self._settings.wait or not is_beside_groups:
            paced.wait_for_people(self._run)

    def _hold(self, comparisons: Sequence[RolloutPair]) -> None:
        """Add a judged group's pairs to those that the head learns from."""
        for one in comparisons:
            if one.pair.id not in self._pairs and set_id_of(one.pair.id) not in self._let_go:
                self._pairs[one.pair.id] = one
                self._has_new_groups = True

    def _learn_from_groups(self) -> None:
        if self._has_new_groups:
            self._has_new_groups = False
            self._start.keep_scores(list(self._pairs.values()))
            self._set_pool([])

    def _verdicts(self, group: RolloutGroup, answer: GroupAnswer) -> Array:
        """[n]: each response's mean chance of being preferred by the trusted teachers, which is its Borda score."""
        run = self._run
        wins: dict[str, list[float]] = {digest(response): [] for response in group.question.responses}
        places = np.array([run.pool.place(one.pair.id) for one in answer.pairs], np.int64)
        originals = [run.chooser.index.copies.original_of(place) for place in places.tolist()]
        chances = run.learner.verdicts_on(np.array([place for place, _ in originals], np.int64))
        for one, (_, is_swapped), for_b in zip(answer.pairs, originals, chances, strict=True):
            a, b = response_keys(one.pair.id)
            wins[a].append(for_b if is_swapped else 1 - for_b)
            wins[b].append(1 - for_b if is_swapped else for_b)
        return np.array([np.mean(wins[digest(response)] or np.nan) for response in group.question.responses])

    def _offer(self, fresh: Sequence[RolloutPair]) -> RolloutPool:
        """Make the pool of these pairs and of those that are held."""
        self._pairs = {one.pair.id: one for one in fresh if one.pair.id not in self._let_go} | self._pairs
        self._pool = RolloutPool.of(
            list(self._pairs.values()), self._reward, self._start.head, self._earlier, self._pool
        )
        return self._pool

    def _set_pool(self, fresh: Sequence[RolloutPair]) -> None:
        self._let_go_of_the_oldest()
        pool = self._offer(fresh)
        self._run.set_pool(pool.pairs, **pool.run_arguments)
        self._note_margins()

    def _let_go_of_the_oldest(self) -> None:
        """Once the learner holds too many labels. Pairs that a judge has passed on go with them."""
        run = self._run
        model = run.learner.model
        outstanding = run.tallies.outstanding.values()
        leaving = window.oldest_labels(run.labels, model.config.trusted[model.labels.teachers], outstanding)
        if not leaving.any():
            return
        self._earlier = self._earlier.with_those_of(model, leaving, self._current_pool.signal_columns)
        left = list(itertools.compress(run.labels, leaving))
        self._let_go.update(map(window.question_of, left))

        people = {person.name for person in run.buyer.people.values()}
        entries = run.buyer.books.index.entries
        passed = {entry.pair_id for entry in entries if entry.status == PASSED and entry.teacher not in people}
        in_use = {entry.pair_id for entry in [*run.labels, *outstanding]}
        for pair_id in {entry.pair_id for entry in left} | (passed - in_use):
            self._pairs.pop(pair_id, None)

    def _features_for_the_learner(self, readings: Readings) -> Tensor:
        return self._current_pool.as_the_learner_sees(self._reward.features_of(readings))

    def _let_go_of_the_unasked(self) -> None:
        """A function's scores may need columns that the ledger lacks, so those of the asked pairs are stored."""
        people = {person.name for person in self._run.buyer.people.values()}
        entries = self._run.buyer.snapshot_of_the_pool().entries
        asked = {entry.pair_id for entry in entries if is_worth_holding(entry, people)}
        self._pairs = {pair_id: one for pair_id, one in self._pairs.items() if pair_id in asked}
        self._start.keep_scores(list(self._pairs.values()))
        self._recent.clear()

    def _answers(self) -> dict[int, float | None]:
        return {entry.number: entry.preference for entry in self._run.labels}

    def _note_margins(self) -> None:
        self._margins_before = self._current_pool.margins(self._run.learner.theta)

    def _score_new_answers(self, step: Step | None) -> bool:
        """Hold them against the head that had not seen them. Returns whether any answer is new or has changed."""
        answers = self._answers()
        if answers == self._answers_seen:
            return False
        run = self._run
        for entry in run.labels:
            # The head is held against a group's answer by `GroupRewards`, before it learns from it.
            if entry.number not in self._answers_seen and not entry.members:
                is_trusted = bool(run.learner.trusted[run.chooser.index.teacher_index[str(entry.answered_by)]])
                self._agreement.add(self._margins_before[entry.pair_id], entry.preference or 0.0, is_trusted)
                if step and (asked := self._pairs.get(entry.pair_id)):
                    self._examples.add_answer(asked, entry.preference or 0.0, entry.teacher, step.number, step.total)
        self._answers_seen = answers
        self._agreement.warn_if_at_chance()
        self._note_margins()
        return True

    def _for_the_reward(self, posterior: P) -> P:
        """Uncertainty is measured from the mean of the labelled responses, so it grows as the policy leaves them."""
        pool = self._current_pool
        reference = pool.mean_response(self._run.learner.labelled_pairs)
        return replace(posterior, reference=reference, metadata=pool.described(self._metadata))

    def _tokens(self) -> dict[str, float]:
        used = [*self._run.buyer.setting("tokens", {}).values(), *signal_usage(self._start.folder).values()]
        return {"tokens": sum(one["prompt"] + one["completion"] for one in used)} if used else {}

    def _note_in_history(self, line: dict[str, Any]) -> None:
        """A long job keeps every second line of its earlier half, so that a step's writing stays small."""
        self._history.append(line)
        if len(self._history) > LONGEST_HISTORY:
            del self._history[1 : LONGEST_HISTORY // 2 : 2]
        self._run.buyer.set_setting("online", self._history)
        self._run.buyer.set_setting("examples", self._examples.stored)

    def _log_if_unspent(self) -> None:
        progress = self._run.buyer.progress
        is_expected = self._settings.ask_share is not None or self._run.buyer.is_stopping
        if progress < NEARLY_SPENT and not is_expected and not self._has_logged_the_end:
            self._has_logged_the_end = True
            logger.warning(
                "Only %.0f%% of the budget is spent. The rollouts gave too few different responses to ask about, or "
                "the teachers were slower than the policy. For the second, `wait=True` makes each step wait for them.",
                100 * progress,
            )

    def _log_if_spent(self) -> None:
        cheapest = min(teacher.cost for teacher in self._teachers)
        rounding = MONEY_ROUNDING * (self._settings.cost_budget or 0)
        is_spent = not self._run.is_short_of(1) or self._run.buyer.money_left + rounding < cheapest
        if is_spent and not self._has_logged_the_end:
            self._has_logged_the_end = True
            logger.info("The budget is spent. Training goes on with the reward as it stands.")
