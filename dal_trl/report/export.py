"""A pool's labels as the user's own rows, mended."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from scipy.special import expit, logit

from dal_trl.data.mending.rows import Mender, is_turned, with_columns, with_turns_parsed
from dal_trl.data.records import Record
from dal_trl.design.arrays import host
from dal_trl.design.audit.promise import COIN_TOSS
from dal_trl.design.verdicts.trusted import TRUSTED_ACCURACY
from dal_trl.evaluation.pool_labels import LEVEL
from dal_trl.labelling.past import state_from_ledger
from dal_trl.ledger.store import Ledger
from dal_trl.report.pool_state import PoolRow, votes_by_pair
from dal_trl.report.results import Labelling

logger = logging.getLogger(__name__)


@dataclass
class Export:
    """The rows that get a label.

    Attributes:
        kept: the place in the pool of each of the `rows`.
        left_out: how many others there are, by the reason.
        left_behind: columns that name a side, and did not move when rows were turned round.
    """

    rows: list[dict[str, Any]] = field(default_factory=list)
    kept: list[int] = field(default_factory=list)
    left_out: Counter[str] = field(default_factory=Counter)
    left_behind: set[str] = field(default_factory=set)

    @staticmethod
    def of(
        pool: Sequence[PoolRow], labelling: Labelling, for_dpo: bool, least: float = 0.5, as_table: bool = False
    ) -> "Export":
        """With `for_dpo`, every row has TRL's `prompt`, `chosen` and `rejected`. `as_table` is for a CSV."""
        mender = Mender([(row.pair, row.source) for row in pool])
        export, is_trusted = Export(left_behind=mender.left_behind), _trust_in(labelling)
        for place, row in enumerate(pool):
            theirs = [vote for vote in row.votes if is_trusted(vote[0])]
            backing = [name for name, y in theirs or row.votes if (y - 0.5) * (row.verdict - 0.5) > 0]
            backing = ["gold"] if row.gold is not None else backing
            if reason := _reason_to_leave_out(row, [y for _, y in theirs], bool(backing), least):
                export.left_out[reason] += 1
                continue
            b_wins = row.verdict > 0.5
            cells = mender.mended(row.pair, row.source, b_wins, for_dpo)
            added = {
                "confidence": round(max(row.verdict, 1 - row.verdict), 4),
                "labelled_by": ", ".join(dict.fromkeys(backing)) or "features",
                "turned_round": is_turned(row.source, b_wins),
                "votes_merged": len(row.votes),
            }
            cells = cells if as_table else with_turns_parsed(cells, row.source.is_from_table)
            export.rows.append(with_columns(cells, added))
            export.kept.append(place)
        return export

    @property
    def turned_round(self) -> int:
        return sum(row["turned_round"] for row in self.rows)

    def in_words(self) -> str:
        turned = self.turned_round
        words = f"{len(self.rows)} rows are labelled" + f", of which {turned} are turned round" * bool(turned)
        reasons = "; ".join(f"{count} {reason}" for reason, count in self.left_out.most_common())
        return f"{words}. {self.left_out.total()} are left out: {reasons}." if reasons else f"{words}."


def bring_up_to_date(pool: Sequence[PoolRow], ledger: Ledger, labelling: Labelling) -> None:
    """Rows whose votes have changed since the run stored them. A change among the judges is weighed by votes alone."""
    now, is_trusted = votes_by_pair(ledger.entries()), _trust_in(labelling)
    changed = [row for row in pool if row.votes != row.votes_in(now)]
    judged = [row for row in changed if _without(row.votes, is_trusted) != _without(row.votes_in(now), is_trusted)]
    if judged:
        chooser = state_from_ledger(ledger, [Record(row.pair, gold=row.gold) for row in pool]).chooser
        verdicts = host(chooser.learner.verdicts())
        for row in judged:
            place, is_swapped = chooser.index.copies.original_of(chooser.index.pool.place(row.pair.id) or 0)
            row.before = float(1 - verdicts[place] if is_swapped else verdicts[place])
    for row in changed:
        row.votes = row.votes_in(now)
        lead = sum(2 * y - 1 for name, y in row.votes if is_trusted(name))
        row.is_covered |= bool(lead)
        if row.gold is None:
            row.verdict = float(expit(lead * logit(TRUSTED_ACCURACY))) if lead else row.before
    if changed:
        logger.warning(
            "%d rows have new votes, which are shown. The measured error and any promise are out of date. Run the "
            "same command again to renew them.",
            len(changed),
        )


def _trust_in(labelling: Labelling) -> Callable[[str], bool]:
    """An annotator goes with its teacher. Any other new name has answered a person's task."""
    teachers = labelling.teachers
    if labelling.nobody_is_trusted:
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
