"""Reading a policy's rollouts so that one which cannot be read costs that rollout, and not the job."""

import logging
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any, TypeVar

import numpy as np
import torch

from dal_trl._logs import is_worth_logging
from dal_trl.data.records import Text, serialised
from dal_trl.design.arrays import Array
from dal_trl.errors import InputError
from dal_trl.policy.readings import Readings, ReadsTexts
from dal_trl.signals.base import Sample, Signal
from dal_trl.signals.scoring import scores_of

logger = logging.getLogger(__name__)
T = TypeVar("T")


@dataclass(frozen=True)
class Readable:
    """The `readings` of those of a batch's rollouts that could be read, and their `places` in it."""

    readings: Readings
    places: list[int]

    def for_all(self, rewards: Sequence[float], prompts: Sequence[Text], usual: float = 0.0) -> list[float]:
        """A rollout that could not be read gets the mean reward of its prompt's others, and so teaches nothing."""
        known = dict(zip(self.places, rewards, strict=True))
        if len(known) == len(prompts):
            return list(rewards)
        by_prompt = defaultdict(list)
        for place, reward in known.items():
            by_prompt[serialised(prompts[place])].append(reward)
        return [
            known[place] if place in known else fmean(by_prompt[serialised(prompt)] or rewards or [usual])
            for place, prompt in enumerate(prompts)
        ]


class TolerantReader:
    """What fails on all of the first batch is set up wrongly, and its error is raised, unless it `is_set_up`."""

    def __init__(self, is_set_up: bool = False) -> None:
        self._is_set_up = is_set_up
        self._has_worked: set[str | None] = set()  # the signals by name, and None for the model
        self._failures = 0

    def read(self, reward: ReadsTexts, prompts: Sequence[Text], completions: Sequence[Text], **given: Any) -> Readable:
        """`given` is as for `PessimisticReward.read`."""
        if isinstance(prompts, str) or isinstance(completions, str) or len(prompts) != len(completions):
            raise InputError("Give a list of prompts and a list of completions, of the same length.")

        def by_the_model(places: list[int]) -> Readings:
            readings = reward.read_by_the_model(
                _at(prompts, places), _at(completions, places), **_rows_at(given, places)
            )
            if not readings.states.isfinite().all():
                raise InputError("The model's features are not finite. Load it in bfloat16 or float32.")
            return readings

        parts = self._by_halves(by_the_model, len(prompts), None)
        samples = [sample for _, part in parts for sample in part.samples]
        states = torch.cat([torch.empty(0, reward.width, device="cpu"), *(part.states for _, part in parts)])
        scores = [self._scores(signal, samples, reward) for signal in reward.signals]
        readings = Readings(samples, states, np.column_stack([np.empty((len(samples), 0)), *scores]))
        return Readable(readings, [place for places, _ in parts for place in places])

    def _scores(self, signal: Signal, samples: list[Sample], reward: ReadsTexts) -> Array:
        """NaN where it fails. A model behind a server is not tried on halves, since the server may be down."""
        scores = np.full(len(samples), np.nan)
        parts = self._by_halves(
            lambda places: scores_of(signal, _at(samples, places), reward.scores),
            len(samples),
            signal.name,
            splits=signal.kind != "openai",
        )
        for places, some in parts:
            scores[places] = some
        return scores

    def _by_halves(
        self, work: Callable[[list[int]], T], count: int, name: str | None, splits: bool = True
    ) -> list[tuple[list[int], T]]:
        """Work that fails is done again on each half, until the places that are the cause fail alone."""
        done = []
        causes: list[Exception] = []
        waiting = [list(range(count))] if count else []
        while waiting:
            places = waiting.pop()
            try:
                done.append((places, work(places)))
            except Exception as error:  # a template, a tokenizer or a user's function may raise anything
                if splits and len(places) > 1:
                    waiting += [places[len(places) // 2 :], places[: len(places) // 2]]
                else:
                    causes.append(error.with_traceback(None) if name in self._has_worked else error)
        if causes and not (done or self._is_set_up or name in self._has_worked):
            raise causes[0]
        if done:
            self._has_worked.add(name)
        for cause in causes:
            self._note(cause, name)
        return done

    def _note(self, cause: Exception, name: str | None) -> None:
        self._failures += 1
        if is_worth_logging(self._failures):
            reader = "The reward's model" if name is None else f"The signal {name!r}"
            message = "%s could not read a rollout, which counts as an average one (%d so far). %s: %s"
            logger.warning(message, reader, self._failures, type(cause).__name__, cause)


def _at(values: Sequence[T], places: list[int]) -> list[T]:
    return [values[place] for place in places]


def _rows_at(given: dict[str, Any], places: list[int]) -> dict[str, Any]:
    own = dict(given)
    if given.get("templates") is not None:
        own["templates"] = _at(given["templates"], places)
    if given.get("columns") is not None:
        own["columns"] = {name: _at(values, places) for name, values in given["columns"].items()}
    if "fitted" in given:
        own["fitted"] = lambda place, text: given["fitted"](places[place], text)
    return own
