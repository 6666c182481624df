"""The one record type that every dataset and file is read into."""

import hashlib
import json
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

Text = str | list[dict[str, Any]]
OWN_LABELS = "dataset"
serialised = json.JSONEncoder(sort_keys=True, default=str, check_circular=False).encode


@dataclass(frozen=True)
class Pair:
    """What a teacher sees. Texts are strings, or lists of chat messages; nothing here tells which side was chosen.

    `template` holds the row's `tools` and `chat_template_kwargs`, if it has any.
    """

    id: str
    prompt: Any
    response_a: Any
    response_b: Any
    category: str | None = None
    template: dict[str, Any] = field(default_factory=dict, hash=False)

    @cached_property
    def digest(self) -> str:
        return digest([self.prompt, self.response_a, self.response_b])


@dataclass(frozen=True)
class Source:
    """A row as its file has it, and how it states its winner.

    Attributes:
        cells: under the file's own names.
        columns: the file's column for each role. The roles are our own column names, and for some public sets
            `a_wins`, `b_wins` and `is_tie` (0 or 1), `a_lead` and `b_lead` (-1 to 1), `second_label` and `loser`.
        winner: the chance of b by this row. Under `chosen` and `rejected` it is 0 or 1, even if they are rated alike.
        answers: what the label column's values mean.
        needs_trl_columns: whether `prompt`, `chosen` and `rejected` are added when it is written.
        schema: the Arrow types of the file's columns, if it has any.
    """

    cells: dict[str, Any] = field(default_factory=dict)
    columns: dict[str, str] = field(default_factory=dict)
    winner: float | None = None
    answers: dict[str, str] = field(default_factory=dict)
    needs_trl_columns: bool = True
    is_from_table: bool = False
    schema: Any = None


@dataclass
class Record:
    """A pair with what its dataset says of it. Every label is the probability that b is better.

    Attributes:
        label: the dataset's own, from `chosen`/`rejected` or a `preference` with no teacher.
        tokens: the ids of a and b, in a dataset that came tokenised.
        responses: for a prompt with n responses, each under its digest. `pair` then only stands for the prompt, and
            `dal_trl.data.pair_pool` makes the pairs.
        scores: those responses' ratings by teacher, higher for better; the dataset's own are under `OWN_LABELS`.
        weight: below 1 for one of the many pairs of a ranking.
        beside: where signals want them, the rest of the row for each response, under its digest.
        source: where the file is to be written back, its first row on this pair.
    """

    pair: Pair
    label: float | None = None
    votes: dict[str, float] = field(default_factory=dict)
    gold: float | None = None
    margin: float | None = None
    tokens: tuple[list[int], list[int]] | None = None
    responses: dict[str, Text] = field(default_factory=dict)
    scores: dict[str, dict[str, float]] = field(default_factory=dict)
    weight: float = 1.0
    beside: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)
    source: Source | None = field(default=None, compare=False, repr=False)

    @property
    def sides(self) -> list[Text]:
        """Its two responses, or its n."""
        return list(self.responses.values()) or [self.pair.response_a, self.pair.response_b]

    @property
    def truth(self) -> float | None:
        """The best that the dataset knows: gold, else its label, else the majority of its votes."""
        if self.gold is not None or self.label is not None or not self.votes:
            return self.label if self.gold is None else self.gold
        lead = sum(vote - 0.5 for vote in self.votes.values())
        return 0.5 if abs(lead) < 1e-9 else float(lead > 0)

    @property
    def is_decided(self) -> bool:
        return self.truth not in (None, 0.5) or any(len(set(rated.values())) > 1 for rated in self.scores.values())

    @property
    def b_is_better(self) -> bool:
        return (self.truth or 0) > 0.5

    @property
    def length_lead(self) -> int:
        """How many characters longer the better response is."""
        longer_b = len(plain_text(self.pair.response_b)) - len(plain_text(self.pair.response_a))
        return longer_b if self.b_is_better else -longer_b


def form_of(record: Record) -> str:
    if record.tokens:
        return "token ids"
    return "plain text" if isinstance(record.pair.prompt, str) else "a conversation"


def digest(content: Any) -> str:
    return hashlib.sha256(serialised(content).encode()).hexdigest()[:16]


def digest_of_parts(*parts: str) -> str:
    """The digest of a list whose items are serialised already."""
    return hashlib.sha256(f"[{', '.join(parts)}]".encode()).hexdigest()[:16]


def with_digest(pair: Pair, known: str) -> Pair:
    """Spares hashing a pair's text again."""
    vars(pair)["digest"] = known
    return pair


def uniform_from(*key: Any) -> float:
    """A number in [0, 1) that depends on `key` alone, so it survives restarts and a grown pool."""
    return int(digest(key), 16) / 16**16


def plain_text(text: Text) -> str:
    """A string as it is; one message as its content; a conversation as `role: content` paragraphs."""
    if isinstance(text, str):
        return text
    if len(text) == 1:
        return _content(text[0])
    return "\n\n".join(f"{message.get('role')}: {_content(message)}" for message in text)


def shown_texts(pair: Pair) -> list[str]:
    """Prompt, a and b as people and judges see them: with everything that a chat template could print."""
    prompt, a, b = (_shown(text) for text in (pair.prompt, pair.response_a, pair.response_b))
    tools = pair.template.get("tools")
    return [f"tools: {json.dumps(tools, ensure_ascii=False)}\n\n{prompt}" if tools else prompt, a, b]


def shown_message(message: dict[str, Any]) -> str:
    """One turn for a person to read, with its tool calls laid out."""
    calls = message.get("tool_calls")
    parts = [_shown([{**message, "tool_calls": None}]), calls and json.dumps(calls, ensure_ascii=False, indent=2)]
    return "\n".join(filter(None, parts))


def _shown(text: Text) -> str:
    def whole(message: dict[str, Any]) -> dict[str, Any]:
        parts = message["content"] if isinstance(message.get("content"), list) else []
        others = [(part.get("type"), part) for part in parts if isinstance(part, dict) and not part.get("text")]
        others += [item for item in message.items() if item[0] not in ("role", "content", "tool_calls") and item[1]]
        notes = [f"[{name}]\n{_as_text(value)}\n[end of {name}]\n\n" for name, value in others]
        return {"role": message.get("role"), "content": "".join(notes) + _content(message)}

    return text if isinstance(text, str) else plain_text([whole(message) for message in text])


def _as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)


def _content(message: dict[str, Any]) -> str:
    content = message.get("content") or ""
    if isinstance(content, list):
        content = "".join(part.get("text") or "" if isinstance(part, dict) else str(part) for part in content)
    calls = message.get("tool_calls")
    return f"{content}{json.dumps(calls, ensure_ascii=False) if calls else ''}"
