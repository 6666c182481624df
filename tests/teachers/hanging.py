"""A teacher's function whose first call hangs."""

import threading


class Hanging:
    """`questions` counts the pairs, or the prompts, that it has been paid for."""

    def __init__(self, function):
        self.questions = 0
        self._function = function
        self._may_answer = threading.Event()
        self._first_thread = None

    def __call__(self, pairs=(), **columns):
        self.questions += len(pairs) or len(set(columns["prompts"]))
        if self._first_thread is None:
            self._first_thread = threading.current_thread()
            self._may_answer.wait()
        return self._function(pairs) if pairs else self._function(**columns)

    def answer(self):
        """Returns once the thread that was hanging has done all that it does with the answer."""
        self._may_answer.set()
        self._first_thread.join()
