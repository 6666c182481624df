"""What a chat server's reply means: a verdict, a pair that it will not judge, a wrong setting, or its own fault."""

import json
import math
import re
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

from dal_trl.teachers.judging import VERDICTS, read_verdict

_TOO_LONG = re.compile(
    r"context[ _-]?(length|window|size|limit)|maximum (context|model length)|too (long|large|many tokens)|too_long"
    r"|(reduce|exceeds?|longer than)[^.]{0,60}(length|tokens|context)|input validation error.*tokens"
)
_REFUSED = re.compile(r"invalid_prompt|moderation|flagged|content[ _-]?(filter|policy|management)|safety|guardrail")
# Shorter questions fit every server's context.
_SHORTEST_CUT = 2000


class Kind(Enum):
    VERDICT = auto()
    PASS = auto()  # this pair is refused or too long
    UNCLEAR = auto()  # no verdict, and only other pairs can show whether this one is the cause
    CUT_OFF = auto()
    SERVER_FAULT = auto()
    DENIED = auto()


@dataclass(frozen=True)
class Outcome:
    """`verdict` is the probability that the response shown second is better. `said` is the server's own words,
    and `status` the HTTP status of its reply, or 0 if none came.
    """

    kind: Kind
    verdict: float | None = None
    reason: str = ""
    said: str = ""
    status: int = 0


def parsed(text: str) -> dict[str, Any]:
    try:
        body = json.loads(text)
    except ValueError:
        return {}
    body = body[0] if isinstance(body, list) and body else body
    return body if isinstance(body, dict) else {}


def complaint(text: str) -> str:
    """An error's own words, without any of the judged text that the server sends back beside them."""
    error = parsed(text).get("error")
    return (
        " ".join(str(error.get(key) or "") for key in ("message", "code", "param")).lower()
        if isinstance(error, dict)
        else text.lower()
    )


def outcome_of(status: int, text: str, question: str) -> Outcome:
    return replace(_meaning(status, text, question), status=status)


def _meaning(status: int, text: str, question: str) -> Outcome:
    body = parsed(text)
    choices = body.get("choices")
    choice = choices[0] if isinstance(choices, list) and choices and isinstance(choices[0], dict) else {}
    if status >= 300 or body.get("error") or choice.get("error") or choice.get("finish_reason") == "error":
        return _failure(status, json.dumps({"error": choice["error"]}) if choice.get("error") else text)
    if not isinstance(message := choice.get("message"), dict):
        return Outcome(Kind.SERVER_FAULT, reason="the reply is not a chat completion", said=f"{status} {text}")
    content = message.get("content") or ""
    if isinstance(content, list):
        content = "".join(part.get("text") or "" for part in content if isinstance(part, dict))
    if _was_cut(question, body.get("usage")):
        return Outcome(Kind.PASS, reason="too long", said="the server read only a part of the question")
    ran_out = choice.get("finish_reason") == "length"
    # In a reply that was cut off, a last "A" may be the start of a sentence.
    verdict = read_verdict(content.strip().partition("\n")[0] if ran_out and "</think>" not in content else content)
    if verdict is not None:
        return Outcome(Kind.VERDICT, _refined(verdict, choice))
    if choice.get("finish_reason") == "content_filter" or message.get("refusal"):
        return Outcome(Kind.PASS, reason="refused", said=str(message.get("refusal") or "content_filter"))
    if ran_out:
        return Outcome(Kind.CUT_OFF, reason="the reply was cut off", said=repr(content))
    return Outcome(Kind.UNCLEAR, reason="no verdict in the reply", said=repr(content))


def _failure(status: int, text: str) -> Outcome:
    said, words = f"{status} {text}", complaint(text)
    if status != 429 and "rate limit" not in words and status not in (401, 402):
        if status == 413 or _TOO_LONG.search(words) and status < 502:
            return Outcome(Kind.PASS, reason="too long", said=said)
        if _REFUSED.search(words) and status < 500:
            return Outcome(Kind.PASS, reason="refused", said=said)
    if status in (400, 422):
        return Outcome(Kind.UNCLEAR, reason="the request was rejected", said=said)
    if 300 <= status < 500 and status not in (408, 409, 429):
        return Outcome(Kind.DENIED, reason="the request was denied", said=said)
    return Outcome(Kind.SERVER_FAULT, reason="the server failed", said=said)


def _was_cut(question: str, usage: Any) -> bool:
    """Some servers cut a long question to their context and say nothing; only their count of tokens shows it."""
    count = usage.get("prompt_tokens") if isinstance(usage, dict) else None
    if not isinstance(count, int) or not count or len(question) < _SHORTEST_CUT:
        return False
    fills_a_context = count >= 500 and 2 ** math.ceil(math.log2(count)) - count <= 4
    return count < 0.75 * len(question.split()) or (fills_a_context and len(question) > 5 * count)


def _refined(verdict: float, choice: dict[str, Any]) -> float:
    """Probabilities only refine a readable verdict: an "A" that starts a sentence is no vote."""
    try:
        (stated,) = (token for token in choice["logprobs"]["content"] if VERDICTS.get(_word(token), -1) == verdict)
        rivals = [(VERDICTS[_word(t)], math.exp(t["logprob"])) for t in stated["top_logprobs"] if _word(t) in VERDICTS]
        return sum(value * chance for value, chance in rivals) / sum(chance for _, chance in rivals)
    except (KeyError, TypeError, ValueError, ZeroDivisionError):
        return verdict


def _word(token: dict[str, Any]) -> str:
    return str(token["token"]).strip(" \n*.▁Ġ").lower()
