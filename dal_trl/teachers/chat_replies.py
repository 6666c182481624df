"""What a chat server's reply means: a verdict, a pair that it will not judge, a wrong setting, or its own fault."""

import json
import math
import re
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

from dal_trl.teachers.judging import VERDICTS, has_thought, read_verdict

_TOO_LONG = re.compile(
    r"context[ _-]?(length|window|size|limit)|maximum (context|model length)|too (long|large|many tokens)|too_long"
    r"|(reduce|exceeds?|longer than)[^.]{0,60}(length|tokens|context)|input validation error.*tokens"
)
_REFUSED = re.compile(r"invalid_prompt|moderation|flagged|content[ _-]?(filter|policy|management)|safety|guardrail")
_FEW_TOKENS = re.compile(r"output limit was reached|higher max_(completion_)?tokens")
_NO_MONEY = re.compile(r"insufficient[ _](quota|credits|balance)|credit balance")
_ACCOUNT_SETTING = re.compile(r"data policy|guardrail restrictions|no endpoints")
_LIMITED = re.compile(r"\b429\b|rate[ _-]?limit|resource_exhausted|quota", re.IGNORECASE)
_WAIT = re.compile(r"(?:retry[ _-]?(?:after|delay|in)|try again in)\W*((?:[\d.]+ ?(?:ms|h|m|s)?)+)", re.IGNORECASE)
_RESET = re.compile(r"ratelimit-reset\W*(\d{10})", re.IGNORECASE)
_FILTERED = re.compile(r"content_filter|safety|prohibited_content|blocklist|recitation|spii|refusal", re.IGNORECASE)
# Questions of fewer bytes fit every server's context.
SHORTEST_CUT = 2000
# Scripts that put no spaces between words: Chinese and Japanese, and then Thai, Lao, Myanmar and Khmer.
_IDEOGRAPHS, _UNSPACED = (
    re.compile("[\u3040-\u30ff\u3400-\u9fff]"),
    re.compile("[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff]"),
)

Reader = Callable[[str, dict[str, Any]], Any]


class Kind(Enum):
    VERDICT = auto()
    PASS = auto()  # this pair is refused or too long
    UNCLEAR = auto()  # no verdict, and only other pairs can show whether this one is the cause
    CUT_OFF = auto()
    SERVER_FAULT = auto()
    DENIED = auto()


@dataclass(frozen=True)
class Outcome:
    """`verdict` is the probability that the response shown second is better, or whatever else the reader found.
    `said` is the server's own words, and `status` the HTTP status of its reply, or 0 if none came.
    """

    kind: Kind
    verdict: Any = None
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


def outcome_of(status: int, text: str, question: str, read: Reader | None = None) -> Outcome:
    """`read` finds the answer in a reply's text and its choice; by default, a verdict on two responses.

    `question` is empty where the server may have cached it, since its count of tokens then says nothing.
    """
    return replace(_meaning(status, text, question, read or _verdict), status=status)


def seconds_to_wait(status: int, text: str, headers: Mapping[str, str]) -> float | None:
    """What a rate limit asks for, in a header or in its body. A limit for the minute that names no wait gets 30."""
    said = f"{status} {text} " + " ".join(
        f"{name}: {value}" for name, value in headers.items() if name == "retry-after"
    )
    if not _LIMITED.search(said):
        return None
    if found := _WAIT.search(said):
        units = {"ms": 0.001, "h": 3600, "m": 60}
        return sum(
            float(n) * units.get(unit, 1) for n, unit in re.findall(r"(\d*\.?\d+) ?(ms|h|m)?", found[1].lower())
        )
    if found := _RESET.search(said):
        return max(int(found[1]) + 1 - time.time(), 0)
    return 30.0 if re.search(r"minute|\b[rt]pm\b", said, re.IGNORECASE) else None


def _meaning(status: int, text: str, question: str, read: Reader) -> Outcome:
    body = parsed(text)
    choices = body.get("choices")
    choice = choices[0] if isinstance(choices, list) and choices and isinstance(choices[0], dict) else {}
    if status >= 300 or body.get("error") or choice.get("error") or choice.get("finish_reason") == "error":
        return _failure(status, json.dumps({"error": choice["error"]}) if choice.get("error") else text)
    feedback = body.get("promptFeedback") or body.get("prompt_feedback")
    stop = str(
        choice.get("finish_reason") or (feedback.get("blockReason") if isinstance(feedback, dict) else "") or ""
    )
    is_filtered = bool(_FILTERED.match(stop))
    if is_filtered and not isinstance(choice.get("message"), dict):
        return Outcome(Kind.PASS, reason="refused", said=stop)
    if not isinstance(message := choice.get("message"), dict):
        if stop == "length" or (not choice and isinstance(body.get("usage"), dict)):  # all went on thinking
            return Outcome(Kind.CUT_OFF, reason="the reply was cut off", said=text)
        return Outcome(Kind.SERVER_FAULT, reason="the reply is not a chat completion", said=f"{status} {text}")
    content = message.get("content") or ""
    if isinstance(content, list):
        content = "".join(part.get("text") or "" for part in content if isinstance(part, dict))
    if _was_cut(question, body.get("usage")):
        return Outcome(Kind.PASS, reason="too long", said="the server read only a part of the question")
    ran_out = choice.get("finish_reason") == "length"
    # In a reply that was cut off, a last "A" may be the start of a sentence.
    verdict = read(content.strip().partition("\n")[0] if ran_out and not has_thought(content) else content, choice)
    if verdict is not None:
        return Outcome(Kind.VERDICT, verdict)
    if is_filtered or message.get("refusal"):
        return Outcome(Kind.PASS, reason="refused", said=str(message.get("refusal") or stop))
    if ran_out:
        return Outcome(Kind.CUT_OFF, reason="the reply was cut off", said=repr(content))
    return Outcome(Kind.UNCLEAR, reason="no verdict in the reply", said=repr(content))


def _failure(status: int, text: str) -> Outcome:
    said, words = f"{status} {text}", complaint(text)
    if _NO_MONEY.search(words) or _ACCOUNT_SETTING.search(words):
        return Outcome(Kind.DENIED, reason="the account does not allow it", said=said)
    if "request too large" in words:
        return Outcome(Kind.PASS, reason="too long", said=said)
    if status == 400 and _FEW_TOKENS.search(words):
        return Outcome(Kind.CUT_OFF, reason="the reply was cut off", said=said)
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
    if not isinstance(count, int) or not count or len(question.encode(errors="replace")) < SHORTEST_CUT:
        return False
    # Ollama keeps all of a context or half of it, give or take the tokens that it always keeps.
    fills_a_context = count >= 500 and abs(2 ** round(math.log2(count)) - count) <= 6
    # Indentation and rules of one character take next to no tokens.
    text = re.sub(r"(\W)\1+", r"\1", question)
    text, ideographs = _IDEOGRAPHS.subn(" ", text)
    text, rest = _UNSPACED.subn(" ", text)
    pieces = re.findall(r"[^\W\d]{1,16}|\d{1,3}", text)
    fewest = 0.75 * max(len(pieces), len(text.split()) / 2) + ideographs / 2.2 + rest / 5
    usual = max(len(text.replace(" ", "")) / 4.2, 1.05 * len(pieces)) + ideographs / 1.5 + rest / 3
    return count < fewest or (fills_a_context and count < usual)


def _verdict(content: str, choice: dict[str, Any]) -> float | None:
    return None if (verdict := read_verdict(content)) is None else refined(verdict, choice, VERDICTS)


def refined(verdict: float, choice: dict[str, Any], values: Mapping[str, float]) -> float:
    """Probabilities only refine a readable verdict: an "A" that starts a sentence is no vote."""
    try:
        (stated,) = (token for token in choice["logprobs"]["content"] if values.get(_word(token), -1) == verdict)
        rivals = [(values[_word(t)], math.exp(t["logprob"])) for t in stated["top_logprobs"] if _word(t) in values]
        return sum(value * chance for value, chance in rivals) / sum(chance for _, chance in rivals)
    except (KeyError, TypeError, ValueError, ZeroDivisionError):
        return verdict


def _word(token: dict[str, Any]) -> str:
    return str(token["token"]).strip(" \n*.▁Ġ").lower()
