"""What a ranking needs to be told."""

import math
from dataclasses import dataclass

from dal_trl.errors import InputError
from dal_trl.labelling.settings import RunSettings, check_numbers


@dataclass(frozen=True)
class RankingSettings:
    """`rank_policies` describes each.

    Attributes:
        budget_share: how much of the budgets may be used up for now.
        only: the one policy that anything is bought for, if not all.
    """

    output_dir: str
    cost_budget: float | None = None
    label_budget: int | None = None
    confidence: float | None = None
    trusted: list[str] | None = None
    wait: bool = False
    poll_seconds: float = 5.0
    seed: int = 0
    budget_share: float = 1.0
    only: str | None = None

    def __post_init__(self) -> None:
        check_numbers(self, {"label_budget": 1}, whole=True)
        check_numbers(self, {"cost_budget": 0, "poll_seconds": 0}, whole=False)
        if self.confidence is not None and (isinstance(self.confidence, str) or not 0.5 <= self.confidence < 1):
            raise InputError(f"`confidence` is a share from 0.5 to below 1, such as 0.95; got {self.confidence!r}.")
        if self.cost_budget is None and self.label_budget is None:
            raise InputError("There is no budget. Set `cost_budget`, `label_budget` or both.")

    @property
    def money_limit(self) -> float:
        return math.inf if self.cost_budget is None else self.budget_share * self.cost_budget

    @property
    def label_limit(self) -> float:
        return math.inf if self.label_budget is None else round(self.budget_share * self.label_budget)

    def for_the_buyer(self) -> RunSettings:
        """Its pool may change from run to run, as policies come and go. It would count judges' votes as labels."""
        return RunSettings(
            self.output_dir,
            cost_budget=self.cost_budget,
            trusted=self.trusted,
            wait=self.wait,
            poll_seconds=self.poll_seconds,
            pool_grows=True,
            counts_its_own_labels=True,
        )
