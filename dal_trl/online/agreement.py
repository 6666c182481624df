"""How often the reward foresaw the teachers' latest answers, before it learned from them."""

import logging
from collections import deque
from statistics import fmean

logger = logging.getLogger(__name__)

LATEST, FEWEST_TO_TELL, FEWEST_TO_WARN = 60, 10, 30
# Having warned, it warns again only after foresight has been this high.
RECOVERED = 0.6


class Foresight:
    """It counts the trusted teachers' answers where there are enough, and else everyone's."""

    def __init__(self) -> None:
        self._trusted: deque[bool] = deque(maxlen=LATEST)
        self._all: deque[bool] = deque(maxlen=LATEST)
        self._has_warned = False

    def add(self, lead: float, for_b: float, is_trusted: bool) -> None:
        if lead and for_b != 0.5:
            for hits in (self._all, self._trusted)[: 1 + is_trusted]:
                hits.append((lead > 0) == (for_b > 0.5))

    def figures(self) -> dict[str, float]:
        return {"foresight": fmean(self._hits)} if len(self._hits) >= FEWEST_TO_TELL else {}

    def warn_if_at_chance(self) -> None:
        if len(self._hits) < FEWEST_TO_WARN:
            return
        share = fmean(self._hits)
        if share <= 0.5 and not self._has_warned:
            logger.warning(
                "The reward foresaw %d of the teachers' last %d answers, which is no better than chance. The policy "
                "is ahead of the labels, or its responses no longer differ in a way that the reward can see. Raise "
                "the budget or the pessimism, lower the learning rate, or stop here.",
                sum(self._hits),
                len(self._hits),
            )
        self._has_warned = share <= 0.5 or (self._has_warned and share < RECOVERED)

    @property
    def _hits(self) -> deque[bool]:
        return self._trusted if len(self._trusted) >= FEWEST_TO_WARN else self._all
