"""A run's plan, with what a trainer adds to it: signals, and the time that features take."""

import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from dal_trl.features.pool_features import PoolFeatures
from dal_trl.labelling.plan import SAMPLED_PAIRS, plan_of_run, requests
from dal_trl.labelling.settings import RunSettings
from dal_trl.ledger.schema import Entry
from dal_trl.signals.base import Signal
from dal_trl.signals.models import RatingSignal, as_pair
from dal_trl.signals.run_signals import samples_of
from dal_trl.signals.scoring import ScoreStore, unscored
from dal_trl.teachers.base import Teacher
from dal_trl.trainer.config import ActiveRewardConfig
from dal_trl.trainer.run_data import RunData

TIMED_TOKENS, TIMED_RECORDS = 3000, 64


def plan_of(
    args: ActiveRewardConfig,
    data: RunData,
    teachers: Sequence[Teacher],
    signals: Sequence[Signal],
    entries: Sequence[Entry],
    features: PoolFeatures,
) -> dict[str, Any]:
    def tokens(texts: list[str]) -> int:
        return sum(map(len, data.encoder.tokenizer(texts, verbose=False)["input_ids"]))

    plan = plan_of_run(RunSettings.of(args), data.pool.records, teachers, entries, tokens)
    samples = samples_of(
        [record for part in (data.pool, *data.held_parts.values()) for record in part.records] if signals else []
    )
    with closing(ScoreStore(Path(args.output_dir), creates=False)) as store:
        for signal in signals:
            wanted = unscored(signal, samples, store) if signal.is_stored else samples
            some = [as_pair(sample) for sample in wanted[:: len(wanted) // SAMPLED_PAIRS + 1]]
            ask = signal.rater.questions if isinstance(signal, RatingSignal) else lambda _: []
            figures = {"kind": signal.kind, "responses": len(wanted), "cost": sum(map(signal.cost_of, wanted))}
            plan["signals"][signal.name] = figures | requests(ask, some, len(wanted), tokens)
    return plan | {"feature_seconds": _feature_seconds(data, features, np.random.default_rng(0))}


def _feature_seconds(data: RunData, features: PoolFeatures, rng: np.random.Generator) -> float:
    """One pass with nothing cached, timed on whole prompts, since a prompt's responses share its tokens."""
    distinct = {
        side.ids.tobytes(): len(side.ids)
        for part in (data.pool, *data.held_parts.values())
        for texts in part.texts
        for side in texts
    }
    order = sorted(data.pool.texts, key=lambda texts: texts[0].ids[:64].tobytes())
    start, some, timed = int(rng.integers(len(order))), order[:0], dict[bytes, int]()
    while len(some) < min(len(order), TIMED_RECORDS) and sum(timed.values()) < TIMED_TOKENS:
        some.append(order[(start + len(some)) % len(order)])
        timed |= {side.ids.tobytes(): len(side.ids) for side in some[-1]}
    began = time.perf_counter()
    features.differences(some, cached=False)
    return (time.perf_counter() - began) * sum(distinct.values()) / sum(timed.values())
