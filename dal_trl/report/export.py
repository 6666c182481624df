"""A pool's labels as the user's own rows, mended."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from scipy.special import expit, logit

from dal_trl.data.formats.columns import tidy
from dal_trl.data.records import Record
from dal_trl.design.arrays import host
from dal_trl.design.audit.promise import COIN_TOSS
from dal_trl.design.verdicts.verdicts import TRUSTED_ACCURACY
from dal_trl.evaluation.pool_labels import LEVEL
from dal_trl.labelling.past import PastRun
from dal_trl.ledger.store import Ledger
from dal_trl.report.pool_state import PoolRow, votes_by_pair

logger = logging.getLogger(__name__)

_SIDE = re.compile("chosen|rejected", re.IGNORECASE)


@dataclass
class Export:
    """`left_out` counts rows by the reason. With `for_dpo`, every row has TRL's `prompt`, `chosen` and `rejected`."""

    rows: list[dict[str, Any]] = field(default_factory=list)
    left_out: Counter[str] = field(default_factory=Counter)

    @staticmethod
    def of(pool: Sequence[PoolRow], summary: Mapping[str, Any], for_dpo: bool, least: float = 0.5) -> "Export":
        export, is_trusted = Export(), _trust_in(summary)
        spellings = {row.label: row.cells[name] for row in pool if (name := row.columns.get("preference"))}
        for row in pool:
            theirs = [vote for vote in row.votes if is_trusted(vote[0])]
            backing = [name for name, y in theirs or row.votes if (y - 0.5) * (row.verdict - 0.5) > 0]
            backing = ["gold"] if row.gold is not None else backing
            if reason := _reason_to_leave_out(row, [y for _, y in theirs], bool(backing), least):
                export.left_out[reason] += 1
            else:
                export.rows.append(_mended(row, ", ".join(dict.fromkeys(backing)) or "features", spellings, for_dpo))
        return export

    def in_words(self) -> str:
        turned = sum(row["turned_round"] for row in self.rows)
        words = f"{len(self.rows)} rows are labelled" + f", of which {turned} are turned round" * bool(turned)
        reasons = "; ".join(f"{count} {reason}" for reason, count in self.left_out.most_common())
        return f"{words}. {self.left_out.total()} are left out: {reasons}." if reasons else f"{words}."


def bring_up_to_date(pool: Sequence[PoolRow], ledger: Ledger, summary: Mapping[str, Any]) -> None:
    """Rows whose votes have changed since the run stored them. A change among the judges is weighed by votes alone."""
    now, is_trusted = votes_by_pair(ledger.entries()), _trust_in(summary)
    changed = [row for row in pool if row.votes != now[row.pair.id]]
    judged = [row for row in changed if _without(row.votes, is_trusted) != _without(now[row.pair.id], is_trusted)]
    if judged:
        run = PastRun(ledger, [Record(row.pair, gold=row.gold) for row in pool])
        verdicts = host(run.learner.verdicts())
        for row in judged:
            row.before = float(verdicts[run.pool.place(row.pair.id)])
    for row in changed:
        row.votes = now[row.pair.id]
        lead = sum(2 * y - 1 for name, y in row.votes if is_trusted(name))
        row.is_covered |= bool(lead)
        if row.gold is None:
            row.verdict = float(expit(lead * logit(TRUSTED_ACCURACY))) if lead else row.before
    if changed:
        logger.info("%d rows have new votes, which are shown. The measured error is from before those.", len(changed))


def _trust_in(summary: Mapping[str, Any]) -> Callable[[str], bool]:
    """An annotator goes with its teacher. Any other new name has answered a person's task."""
    teachers = summary["teachers"]
    if summary.get("nobody_is_trusted"):
        return lambda _: False
    return lambda name: teachers.get(name, teachers.get(name.partition("/")[0], {})).get("trusted", True)


def _without(votes: list[list[Any]], is_trusted: Callable[[str], bool]) -> list[list[Any]]:
    return [vote for vote in votes if not is_trusted(vote[0])]


def _reason_to_leave_out(row: PoolRow, trusted: list[float], is_backed: bool, least: float) -> str | None:
    confidence, theirs = max(row.verdict, 1 - row.verdict), trusted if row.gold is None else [row.gold]
    if row.pair.response_a == row.pair.response_b:
        return "with the same text on both sides"
    if theirs and abs(sum(theirs) - len(theirs) / 2) < LEVEL:
        return "that the trusted teachers call a tie"
    if not row.is_covered:
        return "that no trusted teacher would answer"
    if confidence < (0.5 + LEVEL if is_backed else COIN_TOSS):
        return "whose label would be a coin toss"
    return f"below a confidence of {least:g}" if round(confidence, 4) < least else None


def _mended(row: PoolRow, source: str, spellings: Mapping[Any, Any], for_dpo: bool) -> dict[str, Any]:
    pair, b_wins, cells, columns = row.pair, row.verdict > 0.5, dict(row.cells), row.columns
    is_turned = row.label not in (None, 0.5) and ((row.label or 0) > 0.5) != b_wins
    has_sides = {"chosen", "rejected"} <= columns.keys() and row.label != 0.5
    if has_sides and is_turned:
        cells = _turned_round(cells, columns)
    if "preference" in columns and (is_turned or row.label in (None, 0.5)):
        cells[columns["preference"]] = spellings.get(float(b_wins), "ab"[b_wins])
    if for_dpo or not (has_sides or "preference" in columns):
        chosen, rejected = (pair.response_a, pair.response_b)[:: -1 if b_wins else 1]
        ours = {"prompt": pair.prompt, "chosen": chosen, "rejected": rejected, **pair.template}
        cells = {tidy(name) if tidy(name) in ours else name: value for name, value in cells.items()} | ours
    added = {
        "confidence": round(max(row.verdict, 1 - row.verdict), 4),
        "labelled_by": source,
        "turned_round": is_turned,
        "votes_merged": len(row.votes),
    }
    return {f"{name}_before" if name in added else name: value for name, value in cells.items()} | added


def _turned_round(cells: dict[str, Any], columns: Mapping[str, str]) -> dict[str, Any]:
    """Columns that go with a side, such as `score_chosen`, move with it. A margin no longer holds."""
    by_name = {str(name).casefold(): name for name in cells}
    others = {columns["chosen"]: columns["rejected"], columns["rejected"]: columns["chosen"]}
    for name in cells.keys() - others.keys():
        other = _SIDE.sub(lambda side: "rejected" if side[0].lower() == "chosen" else "chosen", str(name))
        others[name] = by_name.get(other.casefold(), name)
    return {name: cells[others[name]] for name in cells} | ({columns["margin"]: 0.0} if "margin" in columns else {})
