"""A trained reward model as a teacher."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from scipy.special import expit

from dal_trl.data.records import Pair, Record, digest
from dal_trl.errors import TeacherError
from dal_trl.teachers.base import Teacher

PAIRS_PER_PASS = 32
# A wider gap would round to a certain vote, and lose its size.
WIDEST_GAP = 30.0


class RewardModelTeacher(Teacher):
    """Its vote is sigmoid(score of b - score of a). What a gap of that size is worth is learned.

    Args:
        model: any trained sequence classifier, or its name or folder.
        template: "chat", "plain" or "pair"; by default what its own tokenizer suggests.
    """

    kind = "reward_model"
    trusted = False

    def __init__(
        self,
        name: str,
        model: Any,
        tokenizer: Any = None,
        template: str = "auto",
        device: str | None = None,
        dtype: str | None = None,
        trust_remote_code: bool | None = None,
        **terms: Any,
    ) -> None:
        super().__init__(name, **terms)
        self.model, self.tokenizer, self.template = model, tokenizer, template
        self._loading = {"device": device, "dtype": dtype, "trust_remote_code": trust_remote_code}
        self._scorer: Any = None
        self._scores: dict[str, float] = {}

    def prepare(self, records: Sequence[Record]) -> None:
        from dal_trl.features.scorer import Scorer

        self._scorer = self._scorer or Scorer(self.model, self.tokenizer, self.template, **self._loading)

    def answers(self, pairs: list[Pair]) -> Iterator[dict[int, Any]]:
        self.prepare([])
        for start in range(0, len(pairs), PAIRS_PER_PASS):
            some = pairs[start : start + PAIRS_PER_PASS]
            texts = [
                (pair.prompt, side, pair.template) for pair in some for side in (pair.response_a, pair.response_b)
            ]
            keys = [digest(text) for text in texts]
            new = {key: text for key, text in zip(keys, texts, strict=True) if key not in self._scores}
            self._scores |= dict(zip(new, self._scorer(list(new.values())), strict=True))
            gaps = [self._scores[b] - self._scores[a] for a, b in zip(keys[::2], keys[1::2], strict=True)]
            if not all(map(math.isfinite, gaps)):
                raise TeacherError(f"Teacher {self.name!r} gives NaN scores. Set its `dtype` to bfloat16 or float32.")
            yield {start + at: float(expit(min(max(gap, -WIDEST_GAP), WIDEST_GAP))) for at, gap in enumerate(gaps)}
