"""The fields of a judge's requests, which give way to what the server says it cannot take."""

import re
import threading
from typing import Any

from dal_trl.teachers.chat_replies import Kind, Outcome

LIMITS = ("max_tokens", "max_completion_tokens")
# Enough for one word, and then for a model that thinks first. After that the server's own limit holds.
SHORT_REPLY, LONG_REPLY = 16, 4096


class ChatRequest:
    """`given` holds the user's own fields; a None takes one out. A reply limit that is given is never changed."""

    def __init__(self, given: dict[str, Any], logprobs: bool, limit: int = SHORT_REPLY) -> None:
        self.limit_is_given = any(given.get(name) is not None for name in LIMITS)
        defaults = {"temperature": 0} | ({} if self.limit_is_given else {"max_tokens": limit})
        self.fields = {key: value for key, value in (defaults | given).items() if value is not None}
        self.logprobs = logprobs
        self._asks_for_a_format = "response_format" not in given
        self._lock = threading.Lock()

    def current(self, response_format: dict[str, Any] | None = None) -> dict[str, Any]:
        with self._lock:
            fields = dict(self.fields)
            if response_format and self._asks_for_a_format:
                fields["response_format"] = response_format
            if self.logprobs:
                return {"top_logprobs": 5} | fields | {"logprobs": True}
            fields.pop("top_logprobs", None)
            return fields

    def adapt(self, sent: dict[str, Any], outcome: Outcome, complaint: str) -> bool:
        """Whether the same question is worth sending again, now that the fields have changed."""
        limit = next((name for name in LIMITS if name in sent), None)
        is_rejected = outcome.kind in (Kind.UNCLEAR, Kind.DENIED, Kind.SERVER_FAULT) and complaint
        with self._lock:
            if is_rejected and limit == "max_tokens" and "max_completion_tokens" in complaint:
                if (value := self.fields.pop(limit, None)) is not None:
                    self.fields["max_completion_tokens"] = value if self.limit_is_given else LONG_REPLY
            elif is_rejected and "temperature" in sent and "temperature" in complaint:
                self.fields.pop("temperature", None)
            elif is_rejected and "logprobs" in sent and "logprob" in complaint.replace(" ", ""):
                self.logprobs = False
            elif is_rejected and "response_format" in sent.keys() - self.fields and _may_be_the_format(outcome):
                self._asks_for_a_format = False
            elif limit is None or self.limit_is_given:
                return False
            elif outcome.kind is Kind.CUT_OFF and sent[limit] == SHORT_REPLY:
                self.fields.update({name: LONG_REPLY for name in LIMITS if name in self.fields})
            elif sent[limit] == LONG_REPLY and (
                outcome.kind is Kind.CUT_OFF or outcome.reason == "too long" or limit in complaint
            ):
                self.fields.pop(limit, None)
            else:
                return False
        return True


def _may_be_the_format(outcome: Outcome) -> bool:
    """A server with no structured output may reject the request without saying why."""
    return outcome.kind is Kind.UNCLEAR or bool(re.search("response_format|schema|structured|grammar", outcome.said))
