"""The demo: a dual run beside plain training with the same budget, and both replayed over more seeds."""

from pathlib import Path
from typing import Any

from dal_trl.data.shapes.pairs import PairSet, hold_out_prompts, read_pairs
from dal_trl.demo.pool import CATEGORIES, generate_pool
from dal_trl.evaluation.replay import PLAIN, Comparison, Trial, compare, trial_of
from dal_trl.evaluation.vote_table import VoteTable
from dal_trl.features.loading import load_classifier
from dal_trl.features.records import embed_records
from dal_trl.report.page import write_report
from dal_trl.teachers.recorded import SimulatedTeacher
from dal_trl.trainer.config import ActiveRewardConfig
from dal_trl.trainer.trainer import ActiveRewardTrainer

EXPERT, LAYMAN = 0.97, 0.55
SUBJECTS = {"simulated-scholar": ["counting", "geography"], "simulated-editor": ["grammar", "reading", "tone"]}
HELD_OUT_SHARE = 0.25
REPLAYS = 8


def simulated_teachers(seed: int, rationality: float | None = None) -> list[SimulatedTeacher]:
    accuracies: dict[str, Any] = {
        name: {category: EXPERT if category in strong else LAYMAN for category in CATEGORIES}
        for name, strong in SUBJECTS.items()
    }
    accuracies |= {"simulated-novice": 0.7, "simulated-guesser": 0.5}
    return [SimulatedTeacher(name, accuracy, seed, rationality=rationality) for name, accuracy in accuracies.items()]


def run_demo(model: str, folder: Path, pool_size: int, label_budget: int, seed: int) -> tuple[dict[str, Any], Path]:
    """The summaries of both runs, and the report. The dual run's model is saved in `folder`."""
    pool, held_out = hold_out_prompts(read_pairs(generate_pool(pool_size, seed)).records, HELD_OUT_SHARE)
    runs = {"dual": folder, "random": folder / "random"}
    summaries = {}
    for strategy, run in runs.items():
        args = ActiveRewardConfig(
            str(run),
            label_budget=label_budget,
            strategy=strategy,
            seed=seed,
            save_strategy="no",
            logging_strategy="no",
        )
        teachers = simulated_teachers(seed, rationality=1.0 if strategy == "random" else None)
        trainer = ActiveRewardTrainer(model, args, None, PairSet(pool), PairSet(held_out), teachers=teachers)
        trainer.train()
        if strategy == "dual":
            trainer.save_model()
        summaries[strategy] = trainer.summary
    return summaries, write_report(list(runs.values()))


def replay_demo(model: str, pool_size: int, label_budget: int, seed: int) -> Comparison:
    """One run can fall either way, so the job is repeated on its cached features with other splits and answers."""
    records, z = embed_records(read_pairs(generate_pool(pool_size, seed)).records, *load_classifier(model))

    def make_trial(seed: int) -> Trial:
        return trial_of(VoteTable.of(records, simulated_teachers(seed)), z, seed, HELD_OUT_SHARE)

    return compare(make_trial, {"random": PLAIN, "dual": {}}, [label_budget], range(seed + 1, seed + 1 + REPLAYS))
