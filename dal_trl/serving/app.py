"""The routes: OpenRLHF's, a plain one, and health."""

import base64
import binascii
import json
import secrets
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from fastapi import FastAPI, HTTPException, Request
from scipy.special import expit

from dal_trl.data.records import digest
from dal_trl.data.shapes.cells import template_cells, text_cell
from dal_trl.errors import InputError
from dal_trl.serving.batcher import Batcher, Limits, QueueFull, Sample, Scores
from dal_trl.serving.markup import KNOWN_MARKUPS, Markup
from dal_trl.serving.rollouts import recovered


def make_app(
    reward: Any,
    limits: Limits | None = None,
    token: str | None = None,
    policy_tokenizer: Any = None,
    learn: Callable[[Any], None] | None = None,
) -> FastAPI:
    """`reward` is a `PessimisticReward`. With a `token`, every route but health asks for it."""
    app, bounds = FastAPI(title="dal-trl", docs_url=None, redoc_url=None, openapi_url=None), limits or Limits()
    batcher = Batcher(reward, bounds, learn)
    markups = [
        *([Markup.of(policy_tokenizer)] if policy_tokenizer else []),
        *KNOWN_MARKUPS,
        Markup.of(reward.tokenizer),
    ]
    split = partial(recovered, markups=markups, note=batcher.note, guesses=policy_tokenizer is not None)

    async def scores(request: Request, read: Callable[[dict[str, Any]], list[Sample]]) -> Scores:
        if token and not secrets.compare_digest(_given_token(request).encode(), token.encode()):
            raise HTTPException(401, "Send the token as `Authorization: Bearer TOKEN`, or as the password in the URL.")
        try:
            body = await _body(request, bounds.max_body)
            is_evaluation = body.get("evaluation") is True or request.query_params.get("evaluation") in ("1", "true")
            samples = [replace(sample, is_evaluation=is_evaluation) for sample in _with_groups(read(body), body)]
            if len(samples) > bounds.max_queue and not samples[0].is_rollout:
                raise HTTPException(
                    413, f"{len(samples)} samples are over the server's --max_queue. Send fewer at once."
                )
            return await batcher.score(samples)
        except InputError as error:
            raise HTTPException(422, str(error)) from None
        except QueueFull:
            full = f"The queue is full, at --max_queue {bounds.max_queue}. Try again shortly."
            raise HTTPException(429, full, {"Retry-After": "1"}) from None

    @app.get("/health")
    async def health() -> dict[str, Any]:
        state = {"status": "ok", "queued": batcher.held, "labels": reward.head.labels}
        return state | vars(bounds) | {"max_length": batcher.max_length, "cut_or_guessed": dict(batcher.notes)}

    @app.post("/rewards")
    async def rewards(request: Request) -> dict[str, Any]:
        found = await scores(request, _plain_samples)
        del found["usual"]
        return {**found, "figures": figures} if (figures := getattr(learn, "figures", None)) else found

    @app.post("/get_reward")
    async def get_reward(request: Request) -> dict[str, Any]:
        found = await scores(request, lambda body: _openrlhf_samples(body, split))
        logs = {"reward_mean": found["mean"], "reward_std": found["std"]}
        # OpenRLHF filters on `scores` from 0 to 1: here, the chance of beating the pool's mean response.
        chances = [float(expit(lower - usual)) for lower, usual in zip(found["lower"], found["usual"], strict=True)]
        return {"rewards": found["lower"], "scores": chances, "extra_logs": logs}

    return app


def _given_token(request: Request) -> str:
    scheme, _, value = request.headers.get("authorization", "").partition(" ")
    try:
        return base64.b64decode(value).decode().partition(":")[2] if scheme.lower() == "basic" else value.strip()
    except (binascii.Error, ValueError):
        return ""


async def _body(request: Request, most: int) -> dict[str, Any]:
    too_large = HTTPException(413, f"The body is over the server's --max_body of {most} bytes. Send less at once.")
    if int(request.headers.get("content-length") or 0) > most:
        raise too_large
    content = bytearray()
    async for chunk in request.stream():
        content += chunk
        if len(content) > most:
            raise too_large
    try:
        body = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise HTTPException(400, f"The body is not JSON ({error}).") from None
    if not isinstance(body, dict):
        raise InputError("The body must be a JSON object.")
    return body


def _listed(body: dict[str, Any], name: str, count: int | None = None) -> list[Any]:
    values = body.get(name)
    if not isinstance(values, list) or not values or len(values) != (count or len(values)):
        raise InputError(
            f"`{name}` must be a list with {f'{count} entries' if count else 'an entry'}, one for each sample."
        )
    return values


def _text(value: Any, name: str, is_rollout: bool = False) -> Any:
    """Unlike a file's cell, a string here is never read as a list of turns. A rollout may end in half a character."""
    if isinstance(value, str) and is_rollout:
        return value.encode(errors="replace").decode()
    if isinstance(value, str):
        return text_cell(f" {value}", name)[1:]
    turns = text_cell(value if isinstance(value, list) else None, name)
    if not all(
        isinstance(turn, dict) and isinstance(turn["role"], str) and isinstance(turn.get("content", ""), str | list)
        for turn in turns
    ):
        raise InputError(f"The turns in `{name}` must have text for `role` and `content`.")
    return turns


def _columns(body: dict[str, Any], count: int) -> list[dict[str, Any]]:
    """For a reward's signals, and `category` for their weights."""
    given = body.get("columns") or {}
    if not isinstance(given, dict):
        raise InputError("`columns` must map each name to a list, with an entry for each sample.")
    return [{name: _listed(given, name, count)[row] for name in given} for row in range(count)]


def _with_groups(samples: list[Sample], body: dict[str, Any]) -> list[Sample]:
    """A request holds whole groups if each of its prompts has several samples, unless it says that it does not."""
    size = body.get("group_size")
    if size is not None and (not isinstance(size, int) or size < 1 or len(samples) % size):
        raise InputError("`group_size` must be a whole number that divides the number of samples.")
    keys = [str(place // size) if size else digest(sample.prompt) for place, sample in enumerate(samples)]
    if body.get("whole_groups") is False or min(Counter(keys).values()) < 2:
        return samples
    request = secrets.token_hex(8)
    return [replace(sample, group=f"{request}/{key}") for sample, key in zip(samples, keys, strict=True)]


def _plain_samples(body: dict[str, Any]) -> list[Sample]:
    prompts, is_rollout = _listed(body, "prompts"), body.get("rollout") is True
    completions = _listed(body, "completions", len(prompts))
    return [
        Sample(
            _text(p, "prompts", is_rollout),
            _text(c, "completions", is_rollout),
            template_cells(body) | template_cells(columns),
            columns,
            is_rollout,
        )
        for p, c, columns in zip(prompts, completions, _columns(body, len(prompts)), strict=True)
    ]


def _openrlhf_samples(body: dict[str, Any], split: Callable[[str, str | None], tuple[Any, Any]]) -> list[Sample]:
    queries = _listed(body, "query")
    prompts, labels = (
        _listed(body, name, len(queries)) if body.get(name) else [None] * len(queries)
        for name in ("prompts", "labels")
    )
    if not all(isinstance(text, str) for text in [*queries, *(prompt or "" for prompt in prompts)]):
        raise InputError("`query` and `prompts` must hold strings. For lists of turns, use /rewards.")
    return [
        Sample(
            *split(_text(query, "query", True), prompt and _text(prompt, "prompts", True)), {}, {"label": label}, True
        )
        for query, prompt, label in zip(queries, prompts, labels, strict=True)
    ]
