"""What the reward is rewarding: its best-scored rollouts, and those where it and a teacher disagreed most."""

from collections.abc import Sequence
from typing import Any

from dal_trl.data.records import Pair, shown_texts
from dal_trl.online.rollouts import Rollout, RolloutPair

SHOWN = 3
LONGEST_TEXT = 2000
# A job is cut into so many periods, or into periods of so many steps if its length is not known.
PERIODS = 5
STEPS_A_PERIOD = 20


class Examples:
    """`stored` has those of the `early` period, the first with a head, and of the `late` one. It is JSON."""

    def __init__(self, stored: dict[str, Any]) -> None:
        self.stored = stored

    def add_rollouts(self, rollouts: Sequence[Rollout], step: float, steps: float) -> None:
        if len({rollout.reward for rollout in rollouts}) < 2:
            return
        found = []
        for rollout in sorted(rollouts, key=lambda one: -one.reward)[:SHOWN]:
            sample = rollout.sample
            prompt, response, _ = _texts(Pair("", sample.prompt, sample.completion, ""))
            found.append({"step": step, "prompt": prompt, "response": response, "size": rollout.reward})
        self._add("best", found, step, steps)

    def add_answer(self, asked: RolloutPair, for_b: float, teacher: str, step: float, steps: float) -> None:
        """Held against the rewards that the two rollouts had when they were scored."""
        lead_of_b = asked.sides[1].reward - asked.sides[0].reward
        if lead_of_b * (for_b - 0.5) >= 0:
            return
        prompt, a, b = _texts(asked.pair)
        preferred, response = (b, a) if for_b > 0.5 else (a, b)
        found = {"step": step, "prompt": prompt, "response": response, "size": abs(lead_of_b)}
        self._add("disagreed", [found | {"teacher": teacher, "preferred": preferred}], step, steps)

    def _add(self, kind: str, found: list[dict[str, Any]], step: float, steps: float) -> None:
        """Each prompt is listed once."""
        period = int(step // (max(steps / PERIODS, 1) if steps > 0 else STEPS_A_PERIOD))
        own = self.stored.setdefault("early", {"period": period})
        if period > own["period"]:
            if self.stored.get("late", {}).get("period") != period:
                self.stored["late"] = {"period": period}
            own = self.stored["late"]
        rising = sorted([*own.get(kind, []), *found], key=lambda one: one["size"])
        largest = {one["prompt"]: one for one in rising}
        own[kind] = sorted(largest.values(), key=lambda one: -one["size"])[:SHOWN]


def _texts(pair: Pair) -> list[str]:
    return [text if len(text) <= LONGEST_TEXT else f"{text[:LONGEST_TEXT]} [cut]" for text in shown_texts(pair)]
