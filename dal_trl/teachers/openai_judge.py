"""A judge behind any OpenAI-compatible server."""

import math
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

from dal_trl._lazy import import_extra
from dal_trl.data.records import Pair, Record
from dal_trl.errors import InputError, TeacherError
from dal_trl.teachers.base import Teacher
from dal_trl.teachers.judging import DEFAULT_RUBRIC, VERDICTS, both_orders, question, read_verdict

DEFAULT_KEY_VARIABLE = "OPENAI_API_KEY"


class OpenAIJudge(Teacher):
    """Asks in both orders; reads log-probabilities where the server gives them, and the reply's text where not.

    Args:
        base_url: the server; by default the client's own, which is OpenAI's or `$OPENAI_BASE_URL`.
        api_key_env: the environment variable that holds the key. The key itself is never stored or logged.
        concurrency: the most requests under way at once.
        timeout: seconds for one request.
        max_retries: the client retries time-outs, 429 and 5xx, and waits as long as Retry-After says.
        request: further fields of the request, such as `{"max_tokens": 2000}`. A None takes a field out.
    """

    kind = "openai"

    def __init__(
        self,
        name: str,
        model: str,
        base_url: str | None = None,
        api_key_env: str = DEFAULT_KEY_VARIABLE,
        rubric: str = DEFAULT_RUBRIC,
        concurrency: int = 4,
        timeout: float = 60.0,
        max_retries: int = 5,
        logprobs: bool = True,
        request: dict[str, Any] | None = None,
        **terms: Any,
    ) -> None:
        super().__init__(name, **terms)
        self.model, self.base_url, self.api_key_env, self.rubric = model, base_url, api_key_env, rubric
        self.concurrency = int(self._number(concurrency, "concurrency", least=1))
        self.timeout = self._number(timeout, "timeout")
        self.max_retries = int(self._number(max_retries, "max_retries"))
        self.logprobs = logprobs
        fields = {"temperature": 0, "max_tokens": 16} | (request or {})
        self.request = {key: value for key, value in fields.items() if value is not None}

    def prepare(self, records: Sequence[Record]) -> None:
        self._openai = import_extra("openai", "openai", f"Teacher {self.name!r}")
        own_server = self.base_url or os.environ.get("OPENAI_BASE_URL")
        if not self._key() and not (own_server and self.api_key_env == DEFAULT_KEY_VARIABLE):
            raise InputError(f"Teacher {self.name!r} has no key. Set the environment variable named by `api_key_env`.")

    def answers(self, pairs: list[Pair]) -> Iterator[dict[int, Any]]:
        """After a failure or Ctrl-C no new pair is begun, but those under way are waited for: they are paid."""
        self.prepare([])
        settings = {"base_url": self.base_url, "timeout": self.timeout, "max_retries": self.max_retries}
        waiting = list(enumerate(pairs))[::-1]
        running: dict[Future[float | None], int] = {}
        failure: BaseException | None = None
        with (
            self._openai.OpenAI(api_key=self._key() or "none", **settings) as client,
            ThreadPoolExecutor(self.concurrency) as threads,
        ):
            while running or (waiting and not failure):
                while waiting and not failure and len(running) < self.concurrency:
                    index, pair = waiting.pop()
                    running[threads.submit(self._judge, client, pair)] = index
                try:
                    finished = wait(running, return_when=FIRST_COMPLETED).done
                except KeyboardInterrupt as interrupt:
                    if isinstance(failure, KeyboardInterrupt):
                        raise
                    failure, finished = interrupt, set()
                done = {running.pop(future): future for future in finished}
                failure = failure or next(filter(None, (future.exception() for future in finished)), None)
                yield {index: future.result() for index, future in done.items() if not future.exception()}
        if isinstance(failure, self._openai.OpenAIError):
            # Servers echo a wrong key, so it is scrubbed and the original error is not chained.
            said = f"{failure.status_code} {failure.response.text}" if hasattr(failure, "response") else str(failure)
            cause = said.replace(self._key() or "\0", "[key]")[:300]
            raise TeacherError(
                f"Teacher {self.name!r} failed: {type(failure).__name__}: {cause} Check its `base_url`, `model` and "
                "key, then run again: recorded answers are kept."
            ) from None
        if failure:
            raise failure

    def _key(self) -> str:
        return os.environ.get(self.api_key_env, "").strip()

    def _judge(self, client: Any, pair: Pair) -> float | None:
        straight = self._second_wins(client, question(pair, self.rubric, swapped=False))
        if straight is None:
            return None
        return both_orders(straight, self._second_wins(client, question(pair, self.rubric, swapped=True)))

    def _second_wins(self, client: Any, text: str) -> float | None:
        wanted = {"logprobs": True, "top_logprobs": 5} if self.logprobs else {}
        messages = [{"role": "user", "content": text}]
        try:
            reply = client.chat.completions.create(
                model=self.model, messages=messages, extra_body=self.request, **wanted
            )
        except self._openai.APIStatusError as error:
            complaint = error.response.text.lower()
            if wanted and "logprobs" in complaint:
                self.logprobs = False
                return self._second_wins(client, text)
            if error.status_code == 400 and any(word in complaint for word in ("context", "content_filter")):
                return None  # this pair is too long or is refused; others will do
            raise
        except ValueError:
            return None  # the body is not JSON
        return _read_reply(reply)


def _read_reply(reply: Any) -> float | None:
    try:
        choice = reply.choices[0]
        verdict = read_verdict(choice.message.content or "")
        tokens = getattr(choice.logprobs, "content", None) or []
    except (AttributeError, IndexError, TypeError):
        return None
    # Probabilities only refine a readable verdict: an "A" that starts a sentence is no vote.
    stated = [token for token in tokens if VERDICTS.get(_word(token), -1) == verdict]
    if len(stated) != 1:
        return verdict
    rivals = [(VERDICTS[_word(t)], math.exp(t.logprob)) for t in stated[0].top_logprobs or [] if _word(t) in VERDICTS]
    total = sum(chance for _, chance in rivals)
    return sum(value * chance for value, chance in rivals) / total if total > 0 else verdict


def _word(token: Any) -> str:
    return str(token.token).strip(" \n*.▁Ġ").lower()
