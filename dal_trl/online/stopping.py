"""Ctrl-C, SIGTERM and the end of the script stop the buying at once, and let the answers under way be written."""

import atexit
import signal
import threading
import weakref
from functools import partial
from typing import Any

from dal_trl._threads import Worker
from dal_trl.labelling.buying.background import Unattended

# Python aborts if it ends while another thread is inside torch, so a fit that is under way gets so many seconds.
LONGEST_FIT = 60.0

_watched: weakref.WeakKeyDictionary[Unattended, Worker] = weakref.WeakKeyDictionary()
_handled: set[int] = set()


def stop_with_the_process(run: Unattended, worker: Worker) -> None:
    """Whatever handled these signals before still does, afterwards. Only the main thread can handle any."""
    _watched[run] = worker
    atexit.unregister(_at_exit)
    atexit.register(_at_exit)
    if threading.current_thread() is not threading.main_thread():
        return
    for number in {signal.SIGINT, signal.SIGTERM} - _handled:
        _handled.add(number)
        previous = signal.getsignal(number)
        if previous not in (signal.SIG_IGN, None):
            signal.signal(number, partial(_on_signal, previous))


def _on_signal(previous: Any, number: int, frame: Any) -> None:
    if callable(previous):
        _stop()
        previous(number, frame)
        return
    # By default the signal ends the process with no clean-up.
    _stop_and_wait()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


def _stop() -> None:
    for run in list(_watched):
        run.stop()


def _stop_and_wait() -> None:
    _stop()
    for run in list(_watched):
        run.let_answers_arrive()


def _at_exit() -> None:
    _stop_and_wait()
    for worker in list(_watched.values()):
        worker.wait_until_idle(LONGEST_FIT)
