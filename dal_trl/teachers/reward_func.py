"""A GRPO reward function as a teacher."""

import asyncio
import inspect
import itertools
import math
import threading
from collections.abc import Awaitable, Callable, Iterator
from typing import Any

from dal_trl._functions import named_function
from dal_trl._threads import THREAD_NAME
from dal_trl.data.groups import ResponseGroup
from dal_trl.data.records import Pair
from dal_trl.errors import InputError, TeacherError
from dal_trl.teachers.base import Teacher, UnmatchedRepliesError


class RewardFuncTeacher(Teacher):
    """It is called as GRPO would call it, on the whole groups that are chosen.

    Args:
        function: `f(prompts, completions, **columns) -> list[float]`, which may be `async`; or its name, as
            `file.py:function`.
        cost: for each response.

    The other arguments are those of `Teacher`.
    """

    kind = "reward_func"
    group_size = math.inf

    def __init__(self, name: str, function: Callable[..., Any] | str, cost: float = 1.0, **terms: Any) -> None:
        super().__init__(name, cost=cost, **terms)
        self.function = named_function(function, f"Teacher {name!r}") if isinstance(function, str) else function
        if not callable(self.function) or hasattr(self.function, "state_dict"):
            raise InputError(f"Teacher {name!r} needs a reward function. For a model, use RewardModelTeacher.")
        self._response_cost = self.cost
        self.cost = 2 * self._response_cost  # `Teacher.cost` is that of a pair
        self._loop: asyncio.AbstractEventLoop | None = None

    @property
    def takes_groups(self) -> bool:
        return True

    def cost_of(self, question: Pair | ResponseGroup) -> float:
        return self.cost if isinstance(question, Pair) else self._response_cost * len(question.responses)

    def group_answers(self, groups: list[ResponseGroup]) -> Iterator[dict[int, Any]]:
        replies = self.function(**self._accepted(_as_grpo_gives_them(groups)))
        if inspect.isawaitable(replies):
            replies = self._awaited(replies)
        replies = replies.tolist() if hasattr(replies, "tolist") else replies
        replies = list(replies) if isinstance(replies, tuple | Iterator) else replies
        sizes = [len(group.responses) for group in groups]
        if not isinstance(replies, list) or len(replies) != sum(sizes):
            advice = f"for {sum(sizes)} completions. Return a list with one reward for each."
            raise UnmatchedRepliesError(self.name, groups, replies, advice)
        remaining = iter(replies)
        yield {index: list(itertools.islice(remaining, size)) for index, size in enumerate(sizes)}

    def _accepted(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """A missing column is reported as that, and not as a `TypeError` from inside the run."""
        try:
            inspect.signature(self.function).bind(**arguments)
        except TypeError as error:
            raise TeacherError(
                f"Teacher {self.name!r} cannot be called with {', '.join(arguments)}: {error}. Let it take "
                "`**kwargs`, or add the column that it needs."
            ) from None
        return arguments

    def _awaited(self, pending: Awaitable[Any]) -> Any:
        """All calls share one event loop, as in GRPO, since an async client is bound to the loop that it first met."""

        async def result() -> Any:
            return await pending

        if self._loop is None:
            self._loop = asyncio.new_event_loop()
            threading.Thread(target=self._loop.run_forever, name=THREAD_NAME, daemon=True).start()
        return asyncio.run_coroutine_threadsafe(result(), self._loop).result()


def _as_grpo_gives_them(groups: list[ResponseGroup]) -> dict[str, Any]:
    """Each list has a value for each response. The logs take nothing, since they expect one for a whole batch."""
    rows = [
        {
            **group.columns,
            "prompts": group.prompt,
            "completions": response,
            **{name: values[place] for name, values in group.per_response.items()},
        }
        for group in groups
        for place, response in enumerate(group.responses)
    ]
    names = dict.fromkeys(name for row in rows for name in row)
    lists = {name: [row.get(name) for row in rows] for name in names}
    return lists | {"trainer_state": groups[0].trainer_state, "log_metric": _ignore, "log_extra": _ignore}


def _ignore(*_: Any, **__: Any) -> None:
    pass
