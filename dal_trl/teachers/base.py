"""A teacher: someone or something that says which of two responses is better."""

import math
import numbers
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from dal_trl.data.groups import ResponseGroup, Scores, preference_of
from dal_trl.data.pair_pool import PairPool
from dal_trl.data.records import Pair, Record
from dal_trl.data.shapes.answers import PASSES, answer_word, parse_answer
from dal_trl.errors import InputError, TeacherError
from dal_trl.teachers.price import Price

DEFAULT_RUBRIC = "Prefer the response that follows the prompt more helpfully, correctly and honestly."

GROUP_KINDS = ("function", "reward_func", "openai", "votes", "page")

ByCategory = float | Mapping[Any, float]


class UnmatchedRepliesError(TeacherError):
    """Replies that cannot be matched to their pairs. They are carried along, since they were paid for."""

    def __init__(self, teacher: str, pairs: Sequence[Pair | ResponseGroup], replies: Any, advice: str = "") -> None:
        got = f"{len(replies)} replies" if isinstance(replies, list) else f"a {type(replies).__name__}"
        noun = "group" if any(isinstance(one, ResponseGroup) for one in pairs) else "pair"
        advice = advice or f"for {len(pairs)} {noun}s. Return a list of one reply a {noun}."
        super().__init__(f"Teacher {teacher!r} returned {got} {advice}")
        self.pair_ids = [pair.id for pair in pairs]
        self.replies = replies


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
            Once anyone is, each of the others is a judge, who may have a bias of its own.
        group_size: the most responses in one question. Above 2, `ask` takes a list of `ResponseGroup`, and returns
            for each a list with a score for each response, or None to pass. `cost` is then of one question.

    Attributes:
        pass_reasons: by pair id, for the ledger. A subclass may fill it before it yields None.
        tokens: `prompt` and `completion` tokens that the ledger has not yet been told of.
        price, bills: where it is paid by the token, the price, and by question's id what its answer was billed.
    """

    kind = "function"
    trusted: bool | None = None
    group_size: float = 2
    price: Price | None = None

    def __init__(
        self,
        name: str,
        ask: Callable[[list[Any]], Iterable[Any]] | None = None,
        rationality: ByCategory | None = None,
        cost: float = 1.0,
        capacity: int | None = None,
        categories: Iterable[Any] | None = None,
        batch_size: int | None = None,
        trusted: bool | None = None,
        group_size: int | None = None,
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
        if group_size is not None:
            self.group_size = int(self._number(group_size, "group_size", least=2))
        if self.takes_groups and self.kind not in GROUP_KINDS:
            raise InputError(f"Teacher {name!r} is of the kind {self.kind!r}, which gets pairs. Drop `group_size`.")
        self.pass_reasons: dict[str, str] = {}
        self.tokens: Counter[str] = Counter()
        self.bills: dict[str, float] = {}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"

    @property
    def takes_groups(self) -> bool:
        return self.group_size > 2

    def cost_of(self, question: Pair | ResponseGroup) -> float:
        return self.cost

    def size_up(self, pool: PairPool) -> None:
        """A teacher who is paid by the token sets its `cost` to that of a typical pair of this pool."""

    def stop(self) -> bool:
        """Called from another thread when the job is ending. True if it then yields only the answers under way."""
        return False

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

    def requests_about(self, question: Pair | ResponseGroup) -> list[str]:
        """As `questions`, for a group too."""
        return self.questions(question) if isinstance(question, Pair) else []

    def answers(self, pairs: list[Pair]) -> Iterator[dict[int, Any]]:
        """Replies by their index in `pairs`, in any order: each item holds those that have just arrived."""
        if self.takes_groups:
            return self.group_answers([ResponseGroup.of_pair(pair) for pair in pairs])
        return self._replies_of_ask(pairs)

    def group_answers(self, groups: list[ResponseGroup]) -> Iterator[dict[int, Any]]:
        """As `answers`, from a teacher who `takes_groups`."""
        return self._replies_of_ask(groups)

    def read_scores(self, reply: Any, group: ResponseGroup) -> Scores:
        """A reply about a group as a score for each response. A pass, None and NaN are None."""
        reply = reply.tolist() if hasattr(reply, "tolist") else reply
        if reply is None:
            return [None] * len(group.responses)
        if isinstance(reply, list | tuple) and len(reply) == len(group.responses):
            values = [value.item() if getattr(value, "ndim", None) == 0 else value for value in reply]
            if all(value is None or (isinstance(value, numbers.Real) and not math.isinf(value)) for value in values):
                return [None if value is None or math.isnan(value) else float(value) for value in values]
        raise TeacherError(
            f"Teacher {self.name!r} replied {repr(reply)[:80]} about {len(group.responses)} responses. Return a list "
            "with a finite number for each, higher for better, or None to pass."
        )

    def preference(self, reply: Any, pair: Pair) -> float | None:
        """A reply as the probability that b is better, or None for a pass."""
        if self.takes_groups:
            return preference_of(self.read_scores(reply, ResponseGroup.of_pair(pair)))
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

    def _replies_of_ask(self, questions: Sequence[Pair | ResponseGroup]) -> Iterator[dict[int, Any]]:
        assert self.ask is not None
        replies = self.ask(list(questions))
        if isinstance(replies, Iterator):
            seen: list[Any] = []
            for reply in replies:
                seen.append(reply)
                if len(seen) <= len(questions):
                    yield {len(seen) - 1: reply}
            if len(seen) != len(questions):
                raise UnmatchedRepliesError(self.name, questions, seen)
            return
        replies = replies.tolist() if hasattr(replies, "tolist") else replies
        replies = list(replies) if isinstance(replies, tuple) else replies
        if not isinstance(replies, list) or len(replies) != len(questions):
            raise UnmatchedRepliesError(self.name, questions, replies)
        yield dict(enumerate(replies))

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
