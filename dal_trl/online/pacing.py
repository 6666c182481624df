"""How much of the budget should be spent by each step of a policy's training."""

# With no label to begin from, this share of the budget is spent at once.
FIRST_SHARE = 0.2
ROUNDING = 1e-6


class Pace:
    """What is left of the budget is spread evenly over the steps that are left, so resuming needs no stored state."""

    def __init__(self) -> None:
        self._share = 0.0
        self._last_step: float | None = None

    def share_due(self, step: float, steps: float, progress: float, has_labels: bool) -> float:
        """At this `step` of `steps`. `progress` is the share that is spent already."""
        if self._last_step is None or step < self._last_step:
            # Training has begun, or begun again.
            self._share = progress if has_labels else max(progress, FIRST_SHARE)
            self._last_step = step
        if step + 1 >= steps:
            self._share = 1.0
        else:
            self._share += (1 - self._share) * (step - self._last_step) / (steps - self._last_step)
        self._last_step = step
        return self._share


class Allowance:
    """Whole numbers that add up to a `share` of the counts so far. With `starts_at_once`, that is rounded up."""

    def __init__(self, share: float, starts_at_once: bool = False) -> None:
        self.share = share
        self._owed = 1 - 2 * ROUNDING if starts_at_once else 0.0

    def take(self, count: int, had_already: int = 0) -> int:
        """Less those that are `had_already`. One too many of those is made up for next time."""
        self._owed = max(self._owed + self.share * count - had_already, -1.0)
        whole = max(int(self._owed + ROUNDING), 0)
        self._owed -= whole
        return whole
