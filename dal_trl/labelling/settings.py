"""What a run needs to be told, with no TRL in it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from dal_trl.design.arguments import check_max_error, given_precision
from dal_trl.design.arrays import check_choice
from dal_trl.design.strategies import SelectionRule
from dal_trl.design.terms import REPEATS
from dal_trl.errors import InputError


@dataclass(frozen=True)
class RunSettings:
    """`ActiveRewardConfig` describes each. With `pool_grows`, the budgets are not held against the pool as it is.

    A run that `counts_its_own_labels` needs no budget here.
    """

    output_dir: str
    label_budget: int | None = None
    cost_budget: float | None = None
    query_size: int = 50
    goal: str = "reward"
    random_share: float | None = None
    tune: str | None = "head"
    strategy: str = "dual"
    criterion: str = "d_optimal"
    batch: str = "greedy"
    repeats: str = "other_teacher"
    initial_design: int | None = None
    focus: float | None = None
    prior_precision: float | str | None = "auto"
    exact_selection: bool | None = None
    num_categories: int | None = None
    trusted: list[str] | None = None
    wait: bool = False
    poll_seconds: float = 5.0
    seed: int = 42
    data_seed: int | None = None
    disable_tqdm: bool = False
    max_error: float | None = None
    min_confidence: float = 0.5
    pool_grows: bool = False
    ask_share: float | None = None
    counts_its_own_labels: bool = False

    @staticmethod
    def of(args: Any, **changes: Any) -> "RunSettings":
        """From whichever of these attributes `args` has, such as a config or parsed flags."""
        given = {field.name: getattr(args, field.name) for field in fields(RunSettings) if hasattr(args, field.name)}
        return RunSettings(**given | changes)

    def __post_init__(self) -> None:
        share = self.random_share or 0.0
        SelectionRule(self.strategy, self.criterion, self.batch, self.focus, goal=self.goal, random_share=share)
        if self.max_error is not None:
            check_max_error(self.max_error, self.goal, self.strategy, self.repeats, self.tune not in (None, "head"))
        given_precision(self.prior_precision)
        if self.ask_share is not None and (isinstance(self.ask_share, str) or not 0 < self.ask_share <= 1):
            raise InputError(f"`ask_share` is a share of the groups, above 0 and at most 1; got {self.ask_share!r}.")
        check_choice("repeats", self.repeats, REPEATS)
        check_numbers(self, {"label_budget": 1, "query_size": 1, "num_categories": 1, "initial_design": 0}, whole=True)
        check_numbers(self, {"cost_budget": 0, "poll_seconds": 0}, whole=False)


def check_numbers(settings: Any, least_of: Mapping[str, int], whole: bool) -> None:
    for name, least in least_of.items():
        value = getattr(settings, name)
        if value is not None and (isinstance(value, str) or not least <= value < math.inf or (whole and value % 1)):
            raise InputError(f"`{name}` must be a {'whole ' * whole}number, {least} or more; got {value!r}.")
