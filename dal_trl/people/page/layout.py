"""A task's texts, as the page's script takes them."""

import json
import string
from typing import Any

from dal_trl.data.records import Text, shown_message
from dal_trl.people.page.rendering import differences, rendered

# The responses go by these letters. A pair has the first two.
SIDES = string.ascii_lowercase


def laid_out(prompt: Text, responses: list[Text], template: dict[str, Any], is_a_group: bool) -> dict[str, Any]:
    """The prompt and each side as turns, with their `html`. `differences` is None for a group, or if they are long."""
    tools = template.get("tools")
    opening = [{"role": "tools", "text": json.dumps(tools, ensure_ascii=False, indent=2)}] if tools else []
    sides = {side: _turns(response) for side, response in zip(SIDES, responses, strict=False)}
    parts = {"prompt": opening + _turns(prompt), **sides}
    pages = {
        name: [None if turn in opening else rendered(turn["text"]) for turn in some] for name, some in parts.items()
    }
    whole = ["\n\n".join(turn["text"] for turn in turns) for turns in sides.values()]
    marked = differences(*whole) if len(whole) == 2 else None
    return parts | {"sides": list(sides), "is_a_group": is_a_group, "html": pages, "differences": marked}


def _turns(text: Text) -> list[dict[str, str]]:
    if isinstance(text, str):
        return [{"role": "", "text": text}]
    return [{"role": str(message.get("role")), "text": shown_message(message)} for message in text]
