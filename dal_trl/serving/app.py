"""The routes: OpenRLHF's, a plain one, and health."""

import base64
import binascii
import json
import secrets
from collections.abc import Callable, Sequence
from typing import Any

from fastapi import FastAPI, HTTPException, Request

from dal_trl.data.shapes.cells import template_cells, text_cell
from dal_trl.errors import InputError
from dal_trl.serving.batcher import Batcher, Limits, QueueFull, Sample, Scores
from dal_trl.serving.markup import KNOWN_MARKUPS, Markup, recovered


def make_app(
    reward: Any, limits: Limits | None = None, token: str | None = None, policy_tokenizer: Any = None
) -> FastAPI:
    """`reward` is a `PessimisticReward`. With a `token`, every route but health asks for it."""
    app, bounds = FastAPI(title="dal-trl", docs_url=None, redoc_url=None, openapi_url=None), limits or Limits()
    batcher = Batcher(reward, bounds)
    markups = [
        *([Markup.of(policy_tokenizer)] if policy_tokenizer else []),
        *KNOWN_MARKUPS,
        Markup.of(reward.tokenizer),
    ]

    async def scores(request: Request, read: Callable[[dict[str, Any]], list[Sample]]) -> Scores:
        if token and not secrets.compare_digest(_given_token(request).encode(), token.encode()):
            raise HTTPException(401, "Send the token as `Authorization: Bearer TOKEN`, or as the password in the URL.")
        try:
            samples = read(await _body(request, bounds.max_body))
            if len(samples) > bounds.max_queue:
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
        return {"status": "ok", "queued": batcher.held, "labels": reward.posterior.labels, **vars(bounds)}

    @app.post("/rewards")
    async def rewards(request: Request) -> Scores:
        return await scores(request, _plain_samples)

    @app.post("/get_reward")
    async def get_reward(request: Request) -> dict[str, Any]:
        found = await scores(request, lambda body: _openrlhf_samples(body, markups))
        logs = {"reward_mean": found["mean"], "reward_std": found["std"]}
        return {"rewards": found["lower"], "scores": found["lower"], "extra_logs": logs}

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


def _text(value: Any, name: str) -> Any:
    """Unlike a file's cell, a string here is never read as a list of turns."""
    if isinstance(value, str):
        return text_cell(f" {value}", name)[1:]
    turns = text_cell(value if isinstance(value, list) else None, name)
    if not all(
        isinstance(turn, dict) and isinstance(turn["role"], str) and isinstance(turn.get("content", ""), str | list)
        for turn in turns
    ):
        raise InputError(f"The turns in `{name}` must have text for `role` and `content`.")
    return turns


def _plain_samples(body: dict[str, Any]) -> list[Sample]:
    prompts = _listed(body, "prompts")
    completions, template = _listed(body, "completions", len(prompts)), template_cells(body)
    return [
        (_text(p, "prompts"), _text(c, "completions"), template) for p, c in zip(prompts, completions, strict=True)
    ]


def _openrlhf_samples(body: dict[str, Any], markups: Sequence[Markup]) -> list[Sample]:
    queries = _listed(body, "query")
    prompts = _listed(body, "prompts", len(queries)) if body.get("prompts") else [None] * len(queries)
    if not all(isinstance(text, str) for text in [*queries, *(prompt or "" for prompt in prompts)]):
        raise InputError("`query` and `prompts` must hold strings. For lists of turns, use /rewards.")
    return [
        (*recovered(_text(query, "query"), prompt and _text(prompt, "prompts"), markups), {})
        for query, prompt in zip(queries, prompts, strict=True)
    ]
