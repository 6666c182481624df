"""Column names as people write them, mapped to the ones that dal-trl reads."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dal_trl.errors import InputError

KNOWN = {
    *("id", "prompt", "chosen", "rejected", "response_a", "response_b", "category", "votes", "gold", "margin"),
    *("teacher", "preference", "chosen_ids", "rejected_ids", "tools", "chat_template_kwargs"),
    *("task", "completion", "responses", "scores", "ranks", "system"),
}
# Used only where the file has no column of the proper name.
ALIASES = {
    "id": ["pair_id"],
    "teacher": ["annotator", "worker", "judge"],
    "preference": ["vote", "answer", "winner", "label"],
    "response_a": ["responsea"],
    "response_b": ["responseb"],
    "chosen_ids": ["chosen_input_ids"],
    "rejected_ids": ["rejected_input_ids"],
    "completion": ["response"],
    "responses": ["candidates", "completions"],
    "scores": ["ratings"],
    "system": ["system_prompt", "system_message"],
}
VOTE_PREFIX = "votes."
# Only a ranking reads it, so for other jobs it stays one of the user's own columns.
POLICY = "policy"
# The columns that dal-trl adds to a file that it labels.
ADDED_COLUMNS = ("confidence", "labelled_by", "turned_round", "votes_merged")

Flag = Sequence[str] | Mapping[Any, Any] | None


def tidy(name: object) -> str:
    """`Response A`, `responseA` and ` response-a ` are all `response_a`."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", str(name).replace("\ufeff", "").replace("\u200b", "").strip())
    return re.sub(r"[\s_-]+", "_", text.casefold())


@dataclass(frozen=True)
class ReadOptions:
    """`columns` maps our names to the file's, as in `{"prompt": "question"}`; `encoding` names a code page.

    `answers` says what a label column's values mean, as in `{"1": "a"}`. `shape` is "auto" or "none".
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    encoding: str | None = None
    answers: Mapping[str, str] = field(default_factory=dict)
    shape: str | None = None
    checks_columns: bool = True
    keeps_other_columns: bool = False
    keeps_rows: bool = False

    @staticmethod
    def from_flags(
        columns: Flag, encoding: str | None, answers: Flag = None, shape: str | None = None
    ) -> "ReadOptions":
        mapping = {}
        for entry in _entries(columns):
            ours, equals, theirs = entry.partition("=")
            ours = ours.strip() if ours.startswith(VOTE_PREFIX) else tidy(ours)
            if not equals or not (ours in KNOWN or ours == POLICY or ours.startswith(VOTE_PREFIX)):
                raise InputError(
                    f"--columns takes OURS=YOURS, such as prompt=question; got {entry!r}. "
                    f"OURS is votes.NAME or one of: {', '.join(sorted({*KNOWN, POLICY}))}."
                )
            mapping[ours] = theirs
        meanings = {}
        for entry in _entries(answers):
            value, equals, meaning = entry.rpartition("=")
            if not equals or not re.fullmatch(r"a|b|tie|pass|0?\.\d+", meaning := meaning.strip().lower()):
                raise InputError(f"--answers takes VALUE=a, b, tie or pass, such as 1=a 2=b; got {entry!r}.")
            meanings[value.strip().casefold()] = meaning
        return ReadOptions(mapping, encoding, meanings, shape)

    def rename(self, header: Sequence[object]) -> list[str | None]:
        """Our name for each column, or None for one that is not read."""
        tidied = [tidy(name) for name in header]
        mapped = {tidy(theirs): ours for ours, theirs in self.columns.items()}
        names: list[str | None] = []
        for raw, name in zip(header, tidied, strict=True):
            vote = re.fullmatch(r"\s*votes?[.:_]\s*(.+?)\s*", str(raw), re.IGNORECASE)
            vote = None if name.startswith(ADDED_COLUMNS) else vote
            own = name if name in KNOWN and name not in self.columns else None
            # A header in capitals throughout says nothing of how a teacher's name is spelt.
            voter = vote and (vote[1].lower() if str(raw).isupper() else vote[1])
            names.append(mapped.get(name) or own or (VOTE_PREFIX + voter if voter else None))
        for ours, aliases in ALIASES.items():
            spare = [tidied.index(alias) for alias in aliases if alias in tidied and not names[tidied.index(alias)]]
            if spare and ours not in names and ours not in self.columns:
                names[spare[0]] = ours
        return names


def _entries(flag: Flag) -> list[str]:
    given = [f"{key}={value}" for key, value in flag.items()] if isinstance(flag, Mapping) else flag or []
    return [
        part for entry in ([given] if isinstance(given, str) else given) for part in re.split(r",(?=[^,=]+=)", entry)
    ]
