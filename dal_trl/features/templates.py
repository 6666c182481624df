"""Mending a chat template in the template itself, so that a saved tokenizer formats text as training did."""

import logging
import re
from datetime import datetime
from typing import Any

from jinja2 import TemplateError

logger = logging.getLogger(__name__)

# What Llama's templates print when they are given no clock.
FIXED_DAY = datetime(2024, 7, 26)
PLAIN_TEMPLATE = (
    "{{ bos_token or '' }}{% if tools %}Tools: {{ tools | tojson }}\n\n{% endif %}{% for m in messages %}"
    "{{ m.role | capitalize }}: {% if m.reasoning_content %}<think>{{ m.reasoning_content }}</think>{% endif %}"
    "{{ m.content or '' }}{% if m.tool_calls %}{{ m.tool_calls | tojson }}{% endif %}"
    "{{ (eos_token or '') if loop.last and not add_generation_prompt else '\\n\\n' }}{% endfor %}"
    "{% if add_generation_prompt %}Assistant:{% endif %}"
)
_FOLD_SYSTEM_TURN = (
    "{%- if messages | length > 1 and messages[0].role == 'system' and messages[1].role == 'user' -%}"
    "{%- set messages = [{'role': 'user', 'content': messages[0].content ~ '\\n\\n' ~ messages[1].content}]"
    " + messages[2:] -%}{%- endif -%}"
)
_CLOCK = re.compile(r"""strftime_now\(\s*(["'])(.*?)\1\s*\)""")


def mend_template(tokenizer: Any) -> None:
    """Give the tokenizer a template if it has none, stop its clock, and make it take a system turn."""
    if not tokenizer.chat_template:
        logger.info("The tokenizer has no chat template, so turns are written as `User: ...` and `Assistant: ...`.")
        tokenizer.chat_template = PLAIN_TEMPLATE
    _rewrite(tokenizer, lambda text: _CLOCK.sub(lambda call: repr(FIXED_DAY.strftime(call[2])), text))
    turns = [{"role": role, "content": "a"} for role in ("system", "user", "assistant")]
    if _renders(tokenizer, turns[1:]) and not _renders(tokenizer, turns):
        logger.info("The chat template takes no system turn, so one is joined to the first user turn.")
        _rewrite(tokenizer, lambda text: _FOLD_SYSTEM_TURN + text)


def _rewrite(tokenizer: Any, change: Any) -> None:
    given = tokenizer.chat_template
    tokenizer.chat_template = change(given) if isinstance(given, str) else {n: change(t) for n, t in given.items()}


def _renders(tokenizer: Any, messages: list[dict[str, str]]) -> bool:
    try:
        tokenizer.apply_chat_template(messages, tokenize=False)
    except (TemplateError, TypeError):
        return False
    return True
