"""The folder of votes and features, and what a row of the scoreboard is."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from recipes.benchmarks.votes import VotedPairs

OURS = "dal-trl"
JUDGES = {
    "summeval": "gemini_flash,gemini_pro,gpt-4o,llama-31,gpt-4o-mini,mistral-v03",
    "wmt": "gemba-mqm,xcomet-qe-ensemble,metricx-23-qe,cometkiwi-xxl,cometkiwi-xl,cometkiwi,ms-comet-qe-22,prismsrc",
    "llmbar": "all",
    "rewardbench": "5@60-80",
}


@dataclass(frozen=True)
class Data:
    """NAME_votes.jsonl, which may be gzipped, with NAME_gemma.npz and NAME_scores.npz where there are any."""

    folder: Path

    def has(self, name: str) -> bool:
        return any(self.folder.glob(f"{name}[_.]*"))

    @cache  # noqa: B019  (one lives as long as the process)
    def votes(self, name: str, with_features: bool = True) -> VotedPairs:
        features = self.folder / f"{name}_gemma.npz"
        votes = next(self.folder.glob(f"{name}_votes.jsonl*"))
        return VotedPairs.stored(votes, features if with_features and features.is_file() else None)

    @cache  # noqa: B019
    def arrays(self, name: str) -> dict[str, np.ndarray]:
        return dict(np.load(self.folder / f"{name}.npz"))


@dataclass(frozen=True)
class Row:
    """`score(data, arm, seed)` is in per cent. The arms are `OURS` and the `baselines`; `needs` names a set."""

    name: str
    needs: str | None
    score: Callable[[Data, str, int], float]
    baselines: tuple[str, ...]
    seeds: int
