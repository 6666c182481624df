"""A signal: a score for each response, from outside the model."""

import asyncio
import inspect
import math
import numbers
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from dal_trl.data.formats.columns import tidy
from dal_trl.data.records import Text, digest, plain_text
from dal_trl.data.shapes.answers import BLANKS, answer_word
from dal_trl.data.shapes.cells import number_cell
from dal_trl.errors import InputError


@dataclass
class Sample:
    """One response. `columns` is the rest of its row; `own` has the values there that are this response's alone.

    `tokenizer` is the reward's, so that `completion_ids` are the same in training and under any policy.
    """

    prompt: Text
    completion: Text
    template: Mapping[str, Any] = field(default_factory=dict)
    columns: Mapping[str, Any] = field(default_factory=dict)
    own: Mapping[str, Any] = field(default_factory=dict)
    tokenizer: Any = field(default=None, compare=False, repr=False)

    @property
    def key(self) -> str:
        return digest([self.prompt, self.completion, self.template.get("tools") or None])


class Signal:
    """A named function in the form of GRPO's reward functions: `f(prompts, completions, **columns) -> list[float]`.

    It may give None for a response that it has nothing to say about, which then counts as an average one.
    """

    kind = "function"
    # Whether its scores are kept in the run, and never computed again.
    is_stored = False

    def __init__(self, name: str, function: Callable[..., Any] | None = None) -> None:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"A signal's name must be a string that is not empty, got {name!r}.")
        if type(self) is Signal and not callable(function):
            raise InputError(f"The signal {name!r} needs a function: f(prompts, completions, **columns).")
        self.name, self.function = name, function

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"

    def parts(self) -> list["Signal"]:
        """The single signals that it stands for."""
        return [self]

    def spec(self) -> dict[str, Any]:
        """What a run stores of it: never code, and never a key."""
        return {"name": self.name, "kind": "function"}

    def identity(self) -> Any:
        """For one that is stored: what its scores depend on, besides the text."""
        return self.spec()

    def prepare(self) -> None:
        """Called before anything is bought: the place to load things and to fail early."""

    def scores(self, samples: Sequence[Sample]) -> Iterator[dict[int, Any]]:
        """By index in `samples`: each item holds those that have just arrived."""
        assert self.function is not None
        rows = [{**sample.template, **sample.own, **sample.columns} for sample in samples]
        columns = {str(name): [row.get(name) for row in rows] for name in {name for row in rows for name in row}}
        arguments = self._arguments(samples, columns)
        try:
            found = self.function(**arguments)
            found = _awaited(found) if inspect.isawaitable(found) else found
        except (TypeError, AttributeError) as error:
            if not (isinstance(samples[0].completion, str) and re.search("string indices|'str' object", str(error))):
                raise
            raise InputError(
                f"The signal {self.name!r} reads each completion as a list of messages, and these are strings "
                f"({error}). Give the pool as conversations, as GRPO would need too."
            ) from error
        found = found.tolist() if hasattr(found, "tolist") else found
        if not isinstance(found, list | tuple) or len(found) != len(samples):
            got = f"{len(found)} scores" if isinstance(found, list | tuple) else f"a {type(found).__name__}"
            raise InputError(
                f"The signal {self.name!r} returned {got} for {len(samples)} responses. Return a list of one each."
            )
        yield dict(enumerate(found))

    def cost_of(self, sample: Sample) -> float:
        """For one with a price: about what a score will cost."""
        return 0.0

    def take_usage(self) -> dict[str, float]:
        """The `prompt` and `completion` tokens that it has used since the last call, and their `money`."""
        return {}

    def release(self) -> None:
        """Called once a run's scores are stored: the place to give up a device's memory."""

    def _arguments(self, samples: Sequence[Sample], columns: dict[str, Any]) -> dict[str, Any]:
        """Those that the function takes, by name. If its first two are unknown names, they are the texts."""
        assert self.function is not None
        signature = inspect.signature(self.function)
        named = [
            name for name, one in signature.parameters.items() if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)
        ]
        takes_all = any(one.kind is one.VAR_KEYWORD for one in signature.parameters.values())
        texts = {"prompts": [one.prompt for one in samples], "completions": [one.completion for one in samples]}
        given: dict[str, Any] = {"trainer_state": None, "log_metric": _ignore, "log_extra": _ignore} | columns | texts
        if (tokenizer := samples[0].tokenizer) and (takes_all or "completion_ids" in named):
            completions = [plain_text(sample.completion) for sample in samples]
            given["completion_ids"] = tokenizer(completions, add_special_tokens=False, verbose=False)["input_ids"]
        if (
            len(named) > 1
            and "completions" not in named
            and not {*named[:2]} & {*given, "completion_ids"} - {"prompts"}
        ):
            given = {name: one for name, one in given.items() if name not in texts} | dict(
                zip(named, texts.values(), strict=False)
            )
        arguments = {name: value for name, value in given.items() if takes_all or name in named}
        try:
            signature.bind(**arguments)
        except TypeError as error:
            raise InputError(
                f"The signal {self.name!r} cannot be called ({error}). It is given GRPO's own arguments, and the "
                f"columns {sorted(columns)}. Add the column that it needs."
            ) from None
        return arguments

    def checked(self, score: Any, sample: Sample) -> float:
        """NaN stands for None."""
        score = score.item() if getattr(score, "ndim", None) == 0 else score
        if score is not None and not (isinstance(score, numbers.Real) and math.isfinite(score)):
            shown = "NaN" if isinstance(score, float) and math.isnan(score) else repr(score)[:60]
            raise InputError(
                f"The signal {self.name!r} gave {shown} for the response {str(sample.completion)[:60]!r}. Return a "
                "finite number, or None where it has nothing to say."
            )
        return math.nan if score is None else float(score)


def _ignore(*_: Any, **__: Any) -> None:
    pass


def _awaited(pending: Any) -> Any:
    """On one loop of its own, since the caller may be in another, and clients keep to the loop they began in."""
    loop, thread = _loop()
    return thread.submit(loop.run_until_complete, pending).result()


@cache
def _loop() -> tuple[asyncio.AbstractEventLoop, ThreadPoolExecutor]:
    return asyncio.new_event_loop(), ThreadPoolExecutor(1)


class ColumnSignal(Signal):
    """Scores that the pool holds: a list beside `responses`, or `column` with _a and _b, or _chosen and _rejected."""

    kind = "column"

    def __init__(self, name: str, column: str | None = None) -> None:
        super().__init__(name)
        self.column = column or name

    def spec(self) -> dict[str, Any]:
        return {"name": self.name, "kind": self.kind, "column": self.column}

    def scores(self, samples: Sequence[Sample]) -> Iterator[dict[int, Any]]:
        name = tidy(self.column)
        if not any(name in sample.own for sample in samples):
            raise InputError(
                f"The signal {self.name!r} finds no score for each response in the column {self.column!r}. Give one "
                f"beside each `completion`, a list beside `responses`, or {name}_a and {name}_b beside a pair."
            )
        cells = (sample.own.get(name) for sample in samples)
        yield {
            at: None
            if answer_word(cell) in BLANKS
            else float(cell)
            if isinstance(cell, bool)
            else number_cell(cell, name)
            for at, cell in enumerate(cells)
        }
