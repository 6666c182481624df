"""A teacher: someone or something that says which of two responses is better."""

import math
import numbers
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from dal_trl.data.pair_pool import PairPool
from dal_trl.data.records import Pair, Record
from dal_trl.data.shapes.answers import PASSES, answer_word, parse_answer
from dal_trl.errors import InputError, TeacherError

DEFAULT_RUBRIC = "Prefer the response that follows the prompt more helpfully, correctly and honestly."

ByCategory = float | Mapping[Any, float]


class UnmatchedRepliesError(TeacherError):
    """Replies that cannot be matched to their pairs. They are carried along, since they were paid for."""

    def __init__(self, teacher: str, pairs: Sequence[Pair], replies: Any) -> None:
        got = f"{len(replies)} replies" if isinstance(replies, list) else f"a {type(replies).__name__}"
        super().__init__(
            f"Teacher {teacher!r} returned {got} for {len(pairs)} pairs. Return a list of one reply a pair."
        )
        self.pair_ids, self.replies = [pair.id for pair in pairs], replies


class Teacher:
    """A named source of labels.

    Args:
        ask: takes a list of `Pair` and returns, for each, "a", "b", "tie", the probability that b is better, or
            None to pass. If it is a generator, each answer is recorded as it is yielded.
        rationality: a number, or a mapping from category. What is left out is learned.
        cost: of one label. A pass is free.
        capacity: the most labels that this teacher gives in a run.
        categories: the only categories it is asked about.
        batch_size: the most pairs in one call of `ask`; by default, all of a round's.
        trusted: whether the reward should follow this teacher's taste. People are trusted unless told otherwise.
            Once anyone is, each of the others is a judge, who may have a taste of its own.

    Attributes:
        pass_reasons: by pair id, for the ledger. A subclass may fill it before it yields None.
        tokens: `prompt` and `completion` tokens that the ledger has not yet been told of.
    """

    kind = "function"
    trusted: bool | None = None

    def __init__(
        self,
        name: str,
        ask: Callable[[list[Pair]], Iterable[Any]] | None = None,
        rationality: ByCategory | None = None,
        cost: float = 1.0,
        capacity: int | None = None,
        categories: Iterable[Any] | None = None,
        batch_size: int | None = None,
        trusted: bool | None = None,
    ) -> None:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"A teacher's name must be a string that is not empty, got {name!r}.")
        self.name = name
        if type(self) is Teacher and not callable(ask):
            raise InputError(f"Teacher {name!r} needs a function that takes a list of pairs. For a human, use Person.")
        self.ask = ask
        self.rationality = None if rationality is None else self._by_category(rationality, "rationality")
        self.cost = self._number(cost, "cost")
        self.capacity = None if capacity is None else int(self._number(capacity, "capacity"))
        self.batch_size = None if batch_size is None else int(self._number(batch_size, "batch_size", least=1))
        categories = [categories] if isinstance(categories, str | int) else categories
        self.categories = None if categories is None else [str(category) for category in categories]
        if trusted not in (None, True, False):
            raise InputError(f"Teacher {name!r}: `trusted` must be true or false; got {trusted!r}.")
        self.trusted = self.trusted if trusted is None else bool(trusted)
        self.pass_reasons: dict[str, str] = {}
        self.tokens: Counter[str] = Counter()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"

    def prepare(self, records: Sequence[Record]) -> None:
        """Called on the asking process before any label is bought: the place to load things and to fail early."""

    def brief(self) -> dict[str, str]:
        """What its answers depend on besides the pair: its `rubric` and its `model`, where it has them."""
        found = {}
        if isinstance(rubric := getattr(self, "rubric", None), str):
            found["rubric"] = rubric
        model = getattr(self, "model", None)
        model = getattr(model, "name_or_path", model)
        if model and isinstance(model, str | os.PathLike):
            found["model"] = os.path.realpath(model) if os.path.isdir(model) else str(model)
        return found

    def rationality_in(self, categories: Sequence[str | None]) -> list[float]:
        """Its row of the table, NaN where it is to be learned."""
        given = math.nan if self.rationality is None else self.rationality
        return [given.get(str(name), math.nan) if isinstance(given, dict) else given for name in categories]

    def named_categories(self) -> set[str]:
        """The categories that its settings mention, so that a misspelt one is caught."""
        tables = [value for name in ("rationality", "accuracy") if isinstance(value := getattr(self, name, 0), dict)]
        return set(self.categories or []).union(*tables)

    def can_answer(self, record: Record) -> bool:
        return self.categories is None or record.pair.category in self.categories

    def rows_in(self, pool: PairPool) -> Sequence[int]:
        """The records of the pool that it can be asked about."""
        return [row for row, record in enumerate(pool) if self.can_answer(record)]

    def questions(self, pair: Pair) -> list[str]:
        """For a model that is prompted, the text of each request about a pair."""
        return []

    def answers(self, pairs: list[Pair]) -> Iterator[dict[int, Any]]:
        """Replies by their index in `pairs`, in any order: each item holds those that have just arrived."""
        assert self.ask is not None
        replies = self.ask(list(pairs))
        if isinstance(replies, Iterator):
            seen: list[Any] = []
            for reply in replies:
                seen.append(reply)
                if len(seen) <= len(pairs):
                    yield {len(seen) - 1: reply}
            if len(seen) != len(pairs):
                raise UnmatchedRepliesError(self.name, pairs, seen)
            return
        replies = replies.tolist() if hasattr(replies, "tolist") else replies
        replies = list(replies) if isinstance(replies, tuple) else replies
        if not isinstance(replies, list) or len(replies) != len(pairs):
            raise UnmatchedRepliesError(self.name, pairs, replies)
        yield dict(enumerate(replies))

    def preference(self, reply: Any, pair: Pair) -> float | None:
        """A reply as the probability that b is better, or None for a pass."""
        reply = reply.item() if getattr(reply, "ndim", None) == 0 else reply
        if reply is None or answer_word(reply) in PASSES:
            return None
        try:
            preference = parse_answer(reply, allow_numbers=not isinstance(reply, str))
        except InputError:
            preference = None
        if preference is None:
            raise TeacherError(
                f'Teacher {self.name!r} replied {repr(reply)[:80]} about pair {pair.id!r}. Return "a", "b", '
                '"tie", the probability from 0 to 1 that b is better, or None to pass.'
            )
        return preference

    def _by_category(self, value: ByCategory, what: str, most: float = math.inf) -> float | dict[str, float]:
        if isinstance(value, Mapping):
            return {str(category): self._number(number, what, most=most) for category, number in value.items()}
        return self._number(value, what, most=most)

    def _number(self, value: Any, what: str, least: float = 0, most: float = math.inf) -> float:
        value = value.item() if getattr(value, "ndim", None) == 0 else value
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
        if not is_number or not least <= value <= most:
            span = f"{least:g} or more" if most == math.inf else f"from {least:g} to {most:g}"
            raise InputError(f"Teacher {self.name!r}: `{what}` must be a number, {span}; got {value!r}.")
        return float(value)
