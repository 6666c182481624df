"""One question to a chat server, through its faults, its rate limits and the fields that it rejects."""

import threading
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from dal_trl.teachers.chat_replies import Kind, Outcome, Reader, complaint, outcome_of, parsed, seconds_to_wait
from dal_trl.teachers.chat_request import ChatRequest

# A rate limit is waited out so many times for one question, unless it asks for more seconds than this.
MOST_WAITS = 10
LONGEST_WAIT = 300.0
# A firewall or a gateway may give these for one question alone.
MAY_BE_THE_QUESTIONS = (403, 500, 502, 504, 524)
FAULTS = (Kind.SERVER_FAULT, Kind.DENIED)


@dataclass(frozen=True)
class Message:
    """What is sent, and how its reply is read. `tokens` counts what the server has reported for it."""

    text: str
    reader: Reader | None = None
    response_format: dict[str, Any] | None = None
    tokens: Counter[str] = field(default_factory=Counter)


@dataclass(frozen=True)
class ChatClient:
    """`openai` is that module, and `client` its client. `count` is told of each reply's tokens."""

    openai: Any
    client: Any
    model: str
    request: ChatRequest
    stopping: threading.Event
    count: Callable[[dict[str, int]], None]

    def ask_despite_faults(self, message: Message, easy: Message, is_new: bool) -> Outcome:
        """A server that fails on one question, before and after it answers an `easy` one, would stop every rerun."""
        outcome = self.ask(message, is_new)
        if outcome.kind not in FAULTS or not (
            outcome.status in MAY_BE_THE_QUESTIONS or "Timeout" in outcome.said[:20]
        ):
            return outcome
        once = self.client.with_options(max_retries=0)
        for _ in range(2):
            if self._send(once, easy).kind is not Kind.VERDICT:
                return outcome
            outcome = self._send(once, message)
            if outcome.kind not in FAULTS:
                return outcome
        return Outcome(Kind.PASS, reason="the server fails on this pair", said=outcome.said)

    def ask(self, message: Message, is_new: bool = False) -> Outcome:
        """The client retries a bad status by itself. A fault that is sent as a success is retried here."""
        for attempt in range(self.client.max_retries):
            outcome = self._send(self.client, message, is_new)
            if outcome.kind is not Kind.SERVER_FAULT or not 200 <= outcome.status < 300:
                return outcome
            if self.stopping.wait(min(0.25 * 2**attempt, 8)):
                return outcome
        return self._send(self.client, message, is_new)

    def _send(self, client: Any, message: Message, is_new: bool = False) -> Outcome:
        """Only for a text that `is_new` to the server can its count of tokens show that it was cut."""
        waits = 0
        while True:
            sent = self.request.current(message.response_format)
            try:
                response = client.chat.completions.with_raw_response.create(
                    model=self.model, messages=[{"role": "user", "content": message.text}], extra_body=sent
                ).http_response
            except self.openai.APIStatusError as error:
                response = error.response
            except self.openai.OpenAIError as error:
                return Outcome(Kind.SERVER_FAULT, reason="no reply", said=f"{type(error).__name__}: {error}")
            body = parsed(response.text)
            outcome = outcome_of(response.status_code, response.text, message.text * is_new, message.reader)
            if isinstance(usage := body.get("usage"), dict):
                tokens = {part: usage.get(f"{part}_tokens") or 0 for part in ("prompt", "completion")}
                message.tokens.update(tokens)
                self.count(tokens)

            is_error = response.status_code >= 300 or body.get("error")
            pause = seconds_to_wait(response.status_code, response.text, response.headers) if is_error else None
            is_rate_limit = outcome.kind is Kind.SERVER_FAULT and pause is not None and pause <= LONGEST_WAIT
            if is_rate_limit and waits < MOST_WAITS:
                waits += 1
                if not self.stopping.wait(pause):
                    continue
            is_new &= bool(is_error)
            if not self.request.adapt(sent, outcome, complaint(response.text) if is_error else ""):
                return outcome
