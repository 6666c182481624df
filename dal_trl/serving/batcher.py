"""Requests that arrive together, scored in one pass so that their prompts are shared."""

import asyncio
from dataclasses import dataclass
from typing import Any

from dal_trl.data.records import Text
from dal_trl.errors import InputError

# A batch closes once nothing has arrived for the first of these, in seconds, or it has been open for the second.
QUIET, LONGEST_WAIT = 0.01, 0.1
FIGURES = ("mean", "std", "lower")

Sample = tuple[Text, Text, dict[str, Any]]
Scores = dict[str, list[float]]


class QueueFull(Exception):
    pass


@dataclass(frozen=True)
class Limits:
    """Bytes in a request, samples that are waiting or being scored, samples in a pass, and tokens in a text."""

    max_body: int = 4_000_000
    max_queue: int = 4096
    max_batch: int = 256
    max_length: int = 8192


class Batcher:
    def __init__(self, reward: Any, limits: Limits) -> None:
        self._reward, self._limits = reward, limits
        self._waiting: list[tuple[list[Sample], asyncio.Future[Scores]]] = []
        self._worker: asyncio.Task[None] | None = None
        self.held = 0

    async def score(self, samples: list[Sample]) -> Scores:
        if self.held + len(samples) > self._limits.max_queue:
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
                return [error]
            half = len(requests) // 2
            return self._each_or_all(requests[:half]) + self._each_or_all(requests[half:])
        columns = {name: iter(values) for name, values in scores.items()}
        return [{name: [next(column) for _ in samples] for name, column in columns.items()} for samples in requests]

    def _scores(self, samples: list[Sample]) -> Scores:
        longest = max(len(text.ids) for text in self._reward.encoder.encode(samples))
        if longest > self._limits.max_length:
            raise InputError(
                f"A text has {longest} tokens, over the server's --max_length of {self._limits.max_length}."
            )
        prompts, completions, templates = zip(*samples, strict=True)
        rewards = self._reward.rewards(prompts, completions, templates=templates)
        return {name: getattr(rewards, name).tolist() for name in FIGURES}
