"""Held-out agreement: how often the reward was right about the teachers' latest answers, before it saw them.

The logs and the summary call it `foresight`.
"""

import logging
from collections import deque
from statistics import fmean

logger = logging.getLogger(__name__)

# It rests on at most so many answers. It is given from the fewest on, and warned of from more.
LATEST_ANSWERS = 60
FEWEST_TO_TELL = 10
FEWEST_TO_WARN = 30
# Having warned, it warns again only after the agreement has been this high.
RECOVERED = 0.6


class HeldOutAgreement:
    """It counts the trusted teachers' answers where there are enough, and else everyone's."""

    def __init__(self) -> None:
        self._of_trusted: deque[bool] = deque(maxlen=LATEST_ANSWERS)
        self._of_all: deque[bool] = deque(maxlen=LATEST_ANSWERS)
        self._has_warned = False

    def add(self, margin: float, for_b: float, is_trusted: bool) -> None:
        """A tie, by the reward or by the teacher, is not counted."""
        if margin == 0 or for_b == 0.5:
            return
        is_right = (margin > 0) == (for_b > 0.5)
        self._of_all.append(is_right)
        if is_trusted:
            self._of_trusted.append(is_right)

    def figures(self) -> dict[str, float]:
        return {"foresight": fmean(self._hits)} if len(self._hits) >= FEWEST_TO_TELL else {}

    def with_the_trusted(self) -> float | None:
        return fmean(self._of_trusted) if len(self._of_trusted) >= FEWEST_TO_TELL else None

    def warn_if_at_chance(self) -> None:
        if len(self._hits) < FEWEST_TO_WARN:
            return
        share = fmean(self._hits)
        if share >= RECOVERED:
            self._has_warned = False
        elif share <= 0.5 and not self._has_warned:
            self._has_warned = True
            logger.warning(
                "The reward predicted %d of the teachers' last %d answers, which is no better than chance. The policy "
                "is ahead of the labels, or its responses no longer differ in a way that the reward can see. Raise "
                "the budget or the pessimism, lower the learning rate, or stop here.",
                sum(self._hits),
                len(self._hits),
            )

    @property
    def _hits(self) -> deque[bool]:
        return self._of_trusted if len(self._of_trusted) >= FEWEST_TO_WARN else self._of_all
