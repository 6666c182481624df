"""A ranking of policies: its figures, its file, and what it comes to in words."""

from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

from dal_trl._files import PathLike, write_json
from dal_trl.ledger.schema import LEDGER_FILE
from dal_trl.ledger.store import Ledger
from dal_trl.ledger.views import labels_digest
from dal_trl.report.run_files import RANKING_FILE, read_run_file

FORMAT_VERSION = 1
# From this chance on, a policy is called very likely the best.
VERY_LIKELY = 0.95


@dataclass(frozen=True)
class PolicyFigures:
    """Shares are from 0 to 1, and a tie counts half.

    Attributes:
        win_rate: against the baseline, as the trusted teachers would judge it. None without a trusted label.
        low, high: the ends of its 90% interval.
        mean_length: in characters.
        labels: the trusted labels that it rests on.
        prompts, equal: how many it shares with the baseline, and on how many of those the responses are the same.
        step: of the training, for a checkpoint.
    """

    name: str
    win_rate: float | None
    low: float
    high: float
    chance_best: float
    judges_win_rate: float | None
    mean_length: float
    labels: int
    prompts: int
    equal: int
    step: int | None


@dataclass(frozen=True)
class Ranking:
    """Its fields are the keys of `ranking.json`. `policies` has the baseline last.

    Attributes:
        is_clear: whether the trusted labels alone show that `best` is the best, at this `confidence`.
        labels_to_tell, cost_to_tell: about what it would take to part the two leaders.
        is_out_of_date: whether the ledger's labels have changed since. It is not stored.
    """

    status: str
    baseline: str
    best: str
    is_clear: bool
    confidence: float
    policies: list[PolicyFigures]
    labels: int
    judges_votes: int
    spend: float
    labels_to_tell: int
    cost_to_tell: float
    needs_more_prompts: bool
    labels_digest: str | None
    is_out_of_date: bool = False

    @staticmethod
    def load(run: PathLike) -> "Ranking":
        stored = read_run_file(run, RANKING_FILE, FORMAT_VERSION)
        values = {field.name: stored[field.name] for field in fields(Ranking) if field.name in stored}
        ranking = Ranking(**values | {"policies": [PolicyFigures(**one) for one in stored["policies"]]})
        if ranking.labels_digest is None or not Path(run, LEDGER_FILE).is_file():
            return ranking
        with Ledger(run) as ledger:
            return replace(ranking, is_out_of_date=labels_digest(ledger.entries()) != ranking.labels_digest)

    @property
    def is_settled(self) -> bool:
        """Whether the conclusion names a winner."""
        best = next(one for one in self.policies if one.name == self.best)
        are_measured = all(one.win_rate is not None for one in self.policies)
        return are_measured and (self.is_clear or best.chance_best >= VERY_LIKELY)

    def saved(self, run: PathLike) -> "Ranking":
        write_json(Path(run, RANKING_FILE), self.as_json())
        return self

    def as_json(self) -> dict[str, Any]:
        values = asdict(self)
        del values["is_out_of_date"]
        return {"format_version": FORMAT_VERSION, **values, "conclusion": self.conclusion()}

    def table(self) -> list[list[str]]:
        """With a heading, and the likeliest winner first."""
        rows = [
            ["policy", "win rate", "90% interval", "chance best", "by the judges", "mean length", "trusted labels"]
        ]
        for one in sorted(self.policies, key=lambda one: (one.name != self.best, -one.chance_best, -one.low)):
            is_baseline = one.name == self.baseline
            rows.append(
                [
                    one.name,
                    "baseline" if is_baseline else _percent(one.win_rate),
                    "" if is_baseline else f"{one.low:.0%} to {one.high:.0%}",
                    _chance(one.chance_best),
                    "" if is_baseline else _percent(one.judges_win_rate),
                    f"{one.mean_length:.0f}",
                    "" if is_baseline else str(one.labels),
                ]
            )
        return rows

    def conclusion(self) -> str:
        """One sentence."""
        others = [one for one in self.policies if one.name != self.baseline]
        unmeasured = [one.name for one in others if one.win_rate is None]
        best = next(one for one in self.policies if one.name == self.best)
        if all(one.equal == one.prompts for one in others):
            return f"Every response is the same as {self.baseline}'s, so no policy is better."
        if unmeasured:
            who = unmeasured[0] if len(unmeasured) == 1 else f"{len(unmeasured)} of the policies"
            fix = "raise the budget and run it again" if self.status == "finished" else "the run must go on first"
            return f"The data cannot tell yet, as there is no trusted label for {who}: {fix}."
        if self.is_clear:
            return f"{self._named(best)} is the best, with {100 * self.confidence:g}% confidence{self._lead(best)}."
        chance = _chance(best.chance_best)
        if self.is_settled:
            return f"{self._named(best)} is very likely the best, with a chance of {chance}{self._lead(best)}."
        cost = f" at a cost of about {_about(self.cost_to_tell)}" if self.cost_to_tell else ""
        prompts = ", and more prompts to ask about" if self.needs_more_prompts else ""
        return (
            f"The data cannot tell yet: {self._named(best, 'the')} leads with a chance of {chance}, "
            f"and to settle it would take about {_about(self.labels_to_tell)} more trusted labels{cost}{prompts}."
        )

    def _named(self, policy: PolicyFigures, article: str = "The") -> str:
        return f"{article} baseline, {policy.name}," if policy.name == self.baseline else policy.name

    def _lead(self, policy: PolicyFigures) -> str:
        if policy.name == self.baseline:
            return ""
        interval = f"90% interval {policy.low:.0%} to {policy.high:.0%}"
        return f": its win rate against {self.baseline} is {_percent(policy.win_rate)} ({interval})"


def is_ranking(run: PathLike) -> bool:
    return Path(run, RANKING_FILE).is_file()


def _percent(share: float | None) -> str:
    return "none" if share is None else f"{share:.0%}"


def _chance(share: float) -> str:
    """Never a certainty."""
    return "over 99%" if share > 0.99 else "under 1%" if share < 0.01 else f"{share:.0%}"


def _about(number: float) -> str:
    """To two digits."""
    return f"{float(f'{number:.2g}'):,.10g}"
