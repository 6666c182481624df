"""Requests that arrive together, scored in one pass so that their prompts are shared."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from dal_trl._logs import is_worth_logging
from dal_trl.data.records import Text, digest
from dal_trl.errors import InputError
from dal_trl.serving.pinned_heads import PinnedHeads

logger = logging.getLogger(__name__)

# A batch closes once nothing has arrived for the first of these, in seconds, or it has been open for the second.
QUIET, LONGEST_WAIT = 0.01, 0.1
# `usual` is the reward of the mean response, under the head that scored the sample.
FIGURES = ("mean", "std", "lower", "usual")

# By default a text may fill the model's positions, up to this many, where attention still fits in memory.
LONGEST_BY_DEFAULT = 32_768
# A trainer's samples wait their turn, until there are this many queues' worth of them.
QUEUES_OF_ROLLOUTS = 64

Scores = dict[str, list[float]]


@dataclass(frozen=True)
class Sample:
    """A rollout comes from a trainer, whose job one refusal would end. So it is scored whatever that takes.

    `group` is set where its request holds all of its group, and is the same for that group's samples alone.
    """

    prompt: Text
    completion: Text
    template: dict[str, Any] = field(default_factory=dict)
    columns: dict[str, Any] = field(default_factory=dict)
    is_rollout: bool = False
    is_evaluation: bool = False
    group: str | None = None


class QueueFull(Exception):
    pass


@dataclass(frozen=True)
class Limits:
    """Bytes in a request, samples that are waiting or being scored, samples in a pass, and tokens in a text.

    A prompt's samples are scored by one head until there have been `group_size` of them.
    """

    max_body: int = 4_000_000
    max_queue: int = 4096
    max_batch: int = 256
    max_length: int | None = None
    group_size: int = 64


class Batcher:
    """`learn` is shown the `Readings` of each pass's rollouts, once they have been scored.

    If it has a method `reward_groups`, whole groups go to that instead, and get their rewards from it.
    """

    def __init__(self, reward: Any, limits: Limits, learn: Callable[[Any], None] | None = None) -> None:
        self._reward, self._limits, self._learn = reward, limits, learn
        self._waiting: list[tuple[list[Sample], asyncio.Future[Scores]]] = []
        self._worker: asyncio.Task[None] | None = None
        self._heads = PinnedHeads(reward, limits.group_size) if learn else None
        self._has_scored_a_rollout = False
        self.held = 0
        self.notes: Counter[str] = Counter()
        positions = getattr(reward.model.config.get_text_config(), "max_position_embeddings", None)
        self.max_length = limits.max_length or min(positions or LONGEST_BY_DEFAULT, LONGEST_BY_DEFAULT)

    def note(self, what: str) -> None:
        """Count something that was cut or guessed, and log it the 1st, 10th, 100th time and so on."""
        self.notes[what] += 1
        if is_worth_logging(self.notes[what]):
            logger.warning("In %d samples so far, %s.", self.notes[what], what)

    async def score(self, samples: list[Sample]) -> Scores:
        if self.held + len(samples) > self._limits.max_queue * (QUEUES_OF_ROLLOUTS if samples[0].is_rollout else 1):
            raise QueueFull
        answer: asyncio.Future[Scores] = asyncio.get_running_loop().create_future()
        self._waiting.append((samples, answer))
        self.held += len(samples)
        if self._worker is None or self._worker.done():
            self._worker = asyncio.create_task(self._work())
        return await answer

    async def _work(self) -> None:
        while self._waiting:
            for _ in range(round(LONGEST_WAIT / QUIET)):
                before = self.held
                await asyncio.sleep(QUIET)
                if self.held in (before, self._limits.max_queue) or self.held >= self._limits.max_batch:
                    break
            batch, size = [], 0
            while self._waiting and size < self._limits.max_batch:
                batch.append(self._waiting.pop(0))
                size += len(batch[-1][0])
            results = await asyncio.to_thread(self._each_or_all, [samples for samples, _ in batch])
            self.held -= size
            for (_, answer), result in zip(batch, results, strict=True):
                if not answer.done():
                    answer.set_exception(result) if isinstance(result, Exception) else answer.set_result(result)

    def _each_or_all(self, requests: list[list[Sample]]) -> list[Scores | Exception]:
        """If the batch fails it is halved, until the request that is the cause fails alone."""
        try:
            scores = self._scores([sample for samples in requests for sample in samples])
        except Exception as error:
            if len(requests) == 1:
                return [self._despite_the_unreadable(requests[0], error)]
            half = len(requests) // 2
            return self._each_or_all(requests[:half]) + self._each_or_all(requests[half:])
        columns = {name: iter(values) for name, values in scores.items()}
        return [{name: [next(column) for _ in samples] for name, column in columns.items()} for samples in requests]

    def _despite_the_unreadable(self, samples: list[Sample], error: Exception) -> Scores | Exception:
        """Once a rollout has been scored the server is set up rightly, and one that fails counts as an average one."""
        if not samples[0].is_rollout or (len(samples) == 1 and not self._has_scored_a_rollout):
            return error
        try:
            return self._scores(samples, is_tolerant=True)
        except Exception as again:
            return again

    def _scores(self, samples: list[Sample], is_tolerant: bool = False) -> Scores:
        from dal_trl.policy.tolerant import Readable, TolerantReader  # the command's help does not wait for torch

        cut = set()

        def fitted(place: int, text: Any) -> Any:
            if len(text.ids) > self.max_length:
                if not samples[place].is_rollout:
                    raise InputError(
                        f"A text has {len(text.ids)} tokens, over the server's --max_length of {self.max_length}. "
                        'Shorten it, or send `"rollout": true` to have its last tokens scored.'
                    )
                cut.add(place)
            return text.cut_to(self.max_length)

        prompts = [sample.prompt for sample in samples]
        completions = [sample.completion for sample in samples]
        names = {name for sample in samples for name in sample.columns}
        given = {
            "templates": [sample.template for sample in samples],
            "columns": {name: [sample.columns.get(name) for sample in samples] for name in names},
            "fitted": fitted,
        }
        if is_tolerant:
            readable = TolerantReader(self._has_scored_a_rollout).read(self._reward, prompts, completions, **given)
        else:
            readable = Readable(self._reward.read(prompts, completions, **given), list(range(len(samples))))
            if not readable.readings.states.isfinite().all():
                raise InputError("The model's features are not finite. Serve it in bfloat16 or float32.")

        scores = self._score_and_learn([samples[place] for place in readable.places], readable.readings)
        self._has_scored_a_rollout |= any(sample.is_rollout for sample in samples)
        for _ in cut:
            self.note(f"the text was over {self.max_length} tokens, and was scored on its last ones")
        for _ in range(len(samples) - len(readable.places)):
            self.note("the text could not be read, and got an average reward")
        usual = _usual_reward(self._reward)
        return {name: readable.for_all(scores[name], prompts, 0.0 if name == "std" else usual) for name in FIGURES}

    def _score_and_learn(self, samples: list[Sample], readings: Any) -> Scores:
        scores = self._by_their_heads(samples, readings)
        training = [place for place, sample in enumerate(samples) if sample.is_rollout and not sample.is_evaluation]
        reward_groups = getattr(self._learn, "reward_groups", None)
        in_groups = [place for place in training if samples[place].group is not None]
        if reward_groups and in_groups:
            rewards = reward_groups(readings.at(in_groups), [samples[place].group for place in in_groups])
            if rewards is not None:
                training = [place for place in training if samples[place].group is None]
                for place, reward in zip(in_groups, rewards, strict=True):
                    scores["lower"][place] = reward
        if self._learn and training:
            self._learn(readings.at(training))
        return scores

    def _by_their_heads(self, samples: list[Sample], readings: Any) -> Scores:
        heads = [self._reward] * len(samples)
        in_parts = [place for place, sample in enumerate(samples) if sample.is_rollout and sample.group is None]
        if self._heads:
            keys = [digest([samples[place].prompt, samples[place].is_evaluation]) for place in in_parts]
            for place, head in zip(in_parts, self._heads.for_prompts(keys), strict=True):
                heads[place] = head
        scores = {name: [0.0] * len(samples) for name in FIGURES}
        for head in set(heads):
            places = [place for place, own in enumerate(heads) if own is head]
            found = {name: values.tolist() for name, values in vars(head.rewards_of(readings.at(places))).items()}
            found["usual"] = [_usual_reward(head)] * len(places)
            for name in FIGURES:
                for place, value in zip(places, found[name], strict=True):
                    scores[name][place] = value
        return scores


def _usual_reward(reward: Any) -> float:
    posterior = reward.head
    return 0.0 if posterior.reference is None else float(posterior.mean(posterior.reference))
