"""Threads that never keep a process from ending, as those of `concurrent.futures` do."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import partial
from typing import Any, TypeVar

T = TypeVar("T")

THREAD_NAME = "dal-trl"


def in_background(function: Callable[..., T], *arguments: Any) -> Future[T]:
    future: Future[T] = Future()
    threading.Thread(
        target=_settle, args=(future, partial(function, *arguments)), name=THREAD_NAME, daemon=True
    ).start()
    return future


class Worker:
    """One thread, which runs its jobs in the order given."""

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=_work, args=(self._jobs,), name=THREAD_NAME, daemon=True)

    def __del__(self) -> None:
        self._jobs.put(None)

    def submit(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
        if self._thread.ident is None:
            self._thread.start()
        future: Future[T] = Future()
        self._jobs.put((future, partial(function, *arguments)))
        return future

    def wait_until_idle(self, seconds: float) -> None:
        if self._thread.is_alive():
            wait([self.submit(lambda: None)], seconds)


def _work(jobs: "queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None]") -> None:
    while job := jobs.get():
        _settle(*job)
        del job  # it would keep its arguments alive until the next one comes


def _settle(future: Future[T], job: Callable[[], T]) -> None:
    try:
        future.set_result(job())
    except BaseException as error:
        future.set_exception(error)
