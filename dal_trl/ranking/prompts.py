"""The prompts of a trainer's evaluation set, in any of the forms that TRL's trainers take."""

import itertools
import os
from collections.abc import Mapping
from typing import Any

from dal_trl.data.records import uniform_from
from dal_trl.data.shapes.policy_rows import Prompt, read_policy_rows
from dal_trl.data.shapes.sides import split_prompt
from dal_trl.errors import InputError

# So many rows are looked at, which also bounds a stream.
MOST_ROWS = 100_000
# What a trainer adds to its rows, and the answers that they hold.
NOT_OF_THE_PROMPT = ("messages", "completion", "chosen", "rejected", "labels")
TOKENS = ("_ids", "_mask", "_masks", "_logps")


def evaluation_prompts(source: Any, count: int, seed: int) -> list[Prompt]:
    """Up to `count` distinct ones, drawn at random."""
    if source is None:
        raise InputError("WinRateCallback has no prompts. Give the trainer an `eval_dataset`, or give it `prompts`.")
    if count < 1:
        raise InputError(f"`num_prompts` must be 1 or more; got {count}.")
    if isinstance(source, Mapping):
        source = itertools.chain.from_iterable(source.values())
    if not isinstance(source, str | os.PathLike):
        source = map(_prompt_row, itertools.islice(source, MOST_ROWS))
    prompts, _ = read_policy_rows(source, takes_bare_prompts=True)
    return sorted(prompts, key=lambda prompt: uniform_from(seed, prompt.key))[:count]


def _prompt_row(row: Any) -> dict[str, Any]:
    if not isinstance(row, Mapping):
        return {"prompt": row}
    kept = {name: value for name, value in row.items() if name not in NOT_OF_THE_PROMPT and not name.endswith(TOKENS)}
    if row.get("prompt") is not None:
        return kept
    if row.get("chosen") is not None and row.get("rejected") is not None:
        return kept | {"prompt": split_prompt(row["chosen"], row["rejected"])[0]}
    turns = row.get("messages") or []
    users_turns = [place for place, turn in enumerate(turns) if turn["role"] == "user"]
    if not users_turns:
        raise InputError(
            "The evaluation set has no `prompt`, and no conversation to take one from. Give WinRateCallback its own "
            "`prompts`."
        )
    return kept | {"prompt": turns[: users_turns[-1] + 1]}
