"""The processes that share one pool."""

import atexit
import weakref
from collections.abc import Callable
from datetime import timedelta
from typing import Any, TypeVar

import torch.distributed as dist

from dal_trl.errors import DalError

T = TypeVar("T")


class Group:
    """Exchanges small host objects between ranks. `Group()` is one process alone."""

    def __init__(self, process_group: Any = None) -> None:
        # Held weakly: a gloo thread that outlives its group's destruction aborts the interpreter as it shuts down.
        self._process_group: Callable[[], Any] = weakref.ref(process_group) if process_group else lambda: None
        self.rank = dist.get_rank(process_group) if process_group else 0
        self.size = dist.get_world_size(process_group) if process_group else 1
        self.is_main = self.rank == 0

    @staticmethod
    def world() -> "Group":
        """Every launched process. All of them must call this at the same point."""
        if not (dist.is_available() and dist.is_initialized()) or dist.get_world_size() == 1:
            return Group()
        if dist.group.WORLD not in _patient:
            # Teachers may take hours. Waiting on gloo keeps that away from NCCL's watchdog, and a rank that dies
            # closes its socket, which ends the wait at once.
            _patient[dist.group.WORLD] = Group(dist.new_group(backend="gloo", timeout=timedelta(days=20)))
            atexit.register(_patient[dist.group.WORLD]._destroy)
        return _patient[dist.group.WORLD]

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, value, group=self._process_group())
        return values

    def on_main(self, work: Callable[[], T]) -> T:
        """Run `work` on rank 0 alone. Every rank gets its result, or every rank raises."""
        return self.on_each(work if self.is_main else lambda: None)[0]  # type: ignore[return-value]

    def on_each(self, work: Callable[[], T]) -> list[T]:
        """Run `work` on every rank and gather the results. If one rank raises, they all do."""
        if self.size == 1:
            return [work()]
        try:
            result = work()
        except BaseException as error:
            self.gather((None, f"rank {self.rank} stopped with {type(error).__name__}: {error}"))
            raise
        outcomes: list[tuple[Any, str | None]] = self.gather((result, None))
        for _, failure in outcomes:
            if failure:
                raise DalError(failure)
        return [value for value, _ in outcomes]

    def shard(self, count: int) -> range:
        """This rank's share of `count` items; it may be empty."""
        return range(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def _destroy(self) -> None:
        if dist.is_initialized() and self._process_group():
            dist.destroy_process_group(self._process_group())


_patient: weakref.WeakKeyDictionary[Any, Group] = weakref.WeakKeyDictionary()
