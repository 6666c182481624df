"""A rollout as OpenRLHF sends it: the prompt as given, and prompt and response together, decoded from tokens."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from os.path import commonprefix

from dal_trl.data.records import Text
from dal_trl.errors import InputError
from dal_trl.serving.markup import Markup

Note = Callable[[str], None]
# A chat prompt opens and ends in its markup, so a marker this near an end is not a part of a user's own text.
_EDGE = 48
_MARKER = re.compile(
    r"<[|｜][^<>\s]*>|<[^<>\s]*\|>|<｜[^<>]*｜>|<(?:start|end)_of_\w+>|</?(?:user|assistant|system)>|\[/?INST\]|ASSISTANT:"
)
# In a first turn, these show a newer markup that only resembles a known one.
_LEFT_OVER = re.compile(r"\[/?(?:MODEL_SETTINGS|SYSTEM_PROMPT)\]")


def recovered(
    query: str, prompt: str | None, markups: Sequence[Markup], note: Note = lambda _: None, guesses: bool = False
) -> tuple[Text, Text]:
    """The prompt and the response. Text in no markup stays text.

    `note` is told of whatever was guessed. Unknown markup is refused, unless it `guesses`: that happens at a job's
    first sample, and would spoil every one.
    """
    for markup in markups:
        turns = markup.turns(query if prompt is None else prompt)
        if turns and turns[-1]["role"] == "assistant" and not any(_LEFT_OVER.search(t["content"]) for t in turns[:1]):
            if prompt is None:
                return turns[:-1], turns[-1:]
            # Anything in the response that looks like a turn is the policy's own text, and stays so.
            opening, response = turns[-1]["content"], _after(prompt, query, markup, note, is_chat=True)
            content = markup.said(f"{opening}\n{response.lstrip()}" if opening else response)
            return turns[:-1], [{"role": "assistant", "content": content}]
    markup = Markup("", "|".join(dict.fromkeys(markup.control for markup in markups)))
    if prompt is None:
        raise InputError(
            "`prompts` is missing, and `query` is in no chat markup that shows where the response starts. Send "
            "`prompts` too, or start the server with --policy NAME."
        )
    text = markup.bare(prompt)
    if unknown := _MARKER.search(f"{text[:_EDGE]} {text[-_EDGE:]}") or _MARKER.search(
        prompt[len(text) and prompt.find(text) + len(text) :]
    ):
        if not guesses:
            raise InputError(
                f"The prompt holds {unknown[0]}, in a markup that is not known. Start the server with --policy and "
                "the policy's name."
            )
        note("the prompt is not in the policy's markup, and was scored as it is")
    return text, markup.bare(_after(prompt, query, markup, note, is_chat=False))


def _after(prompt: str, query: str, markup: Markup, note: Note, is_chat: bool) -> str:
    """A query may differ from its prompt in padding, spaces and accents, and may have lost its start."""
    if (found := query.find(prompt)) >= 0 and not markup.bare(query[:found]).strip():
        return query[found + len(prompt) :]
    (wanted, _), (seen, places) = (_letters(text, markup) for text in (prompt, query))
    if seen.startswith(wanted):
        return _past_spaces(query[places[len(wanted) - 1] + 1 :] if wanted else query, prompt)
    for size in (32, 8, 3):
        ends = [match.end() for match in re.finditer(re.escape(wanted[-size:]), seen[: 2 * len(wanted) + 64])][:64]
        if ends:
            note("the query does not begin with its prompt, so the response was found by the prompt's end")
            end = max(ends, key=lambda end: len(commonprefix([seen[:end][::-1], wanted[::-1]])))
            return _past_spaces(query[places[end - 1] + 1 :], prompt)
    if not (is_chat or re.search("<unk>|\\[UNK\\]|\ufffd", query)):
        raise InputError(
            "`query` does not begin with its prompt. Send the prompt and the response together in `query`."
        )
    note("the prompt was not found in the query, so all of the query was taken for the response")
    return query


def _past_spaces(rest: str, prompt: str) -> str:
    """A plain prompt's own last spaces are not the response's."""
    spaces = prompt[len(prompt.rstrip()) :]
    return rest.removeprefix(spaces)


def _letters(text: str, markup: Markup) -> tuple[str, list[int]]:
    """What survives a tokenizer: no spaces, control tokens, case or accents. And the place of each in `text`."""
    blanked = re.sub(markup.control, lambda token: " " * len(token[0]), text)
    letters, places = list[str](), list[int]()
    for place, character in enumerate(blanked):
        for part in unicodedata.normalize("NFKD", character).casefold():
            if unicodedata.combining(part) and places:
                places[-1] = place
            elif not part.isspace():
                letters.append(part)
                places.append(place)
    return "".join(letters), places
