"""The paper's LLM experiment (section 6.2): five methods, three teachers, five k-means categories.

As there, every teacher first votes on the whole pool, its rationality is calibrated against a head trained on the
pool's own labels, and the methods are then replayed on those votes. Judges' votes go into a ledger in --output_dir,
so that none is bought twice.
"""

from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from dal_trl import DualActiveLearner, load_teachers
from dal_trl.cli.common import read_config
from dal_trl.data.formats.rows import load_split
from dal_trl.data.pair_pool import PairPool
from dal_trl.data.records import Record, uniform_from
from dal_trl.data.shapes.pairs import read_pairs
from dal_trl.design.calibration import calibrate_rationality
from dal_trl.evaluation.metrics import hits
from dal_trl.evaluation.replay import Trial, compare, split_by_prompt, trial_of
from dal_trl.evaluation.vote_table import VoteTable
from dal_trl.features.categories import cluster_prompts
from dal_trl.features.records import embed_records
from dal_trl.labelling.buying.dispatcher import Dispatcher
from dal_trl.labelling.buying.reconcile import Opening
from dal_trl.labelling.settings import RunSettings
from dal_trl.ledger.schema import OUTSTANDING
from dal_trl.models.loading import load_classifier
from dal_trl.teachers.base import Teacher
from dal_trl.teachers.recorded import RecordedTeacher, dataset_teachers
from recipes.benchmarks.common import parser_for, seeds_of

METHODS = ("random", "dual", "conversation", "teacher", "apo")
CATEGORIES, HELD_OUT_SHARE = 5, 0.2


def collect_votes(records: list[Record], teachers: list[Teacher], folder: str) -> np.ndarray:
    """[pairs, teachers]. One judge is loaded at a time."""
    if all(isinstance(teacher, RecordedTeacher) for teacher in teachers):
        return VoteTable.of(records, teachers).answers
    answers = np.full((len(records), len(teachers)), np.nan)
    place = {record.pair.id: row for row, record in enumerate(records)}
    for teacher_index in range(answers.shape[1]):
        teacher = teachers.pop(0)
        dispatcher = Dispatcher(RunSettings(f"{folder}/teacher-{teacher_index}"), PairPool(records), [teacher])
        with closing(dispatcher.ledger) as ledger:
            dispatcher.open(Opening())
            asked = {entry.pair_id for entry in ledger.entries()}
            ledger.open_round((r.pair, teacher.name, teacher.cost) for r in records if r.pair.id not in asked)
            if outstanding := [entry for entry in ledger.entries() if entry.status == OUTSTANDING]:
                dispatcher.ask(outstanding)
            for entry in ledger.entries():
                if entry.pair_id in place and entry.preference is not None:
                    answers[place[entry.pair_id], teacher_index] = entry.preference
    return answers


def calibrated_trial(table: VoteTable, z: Any, seed: int) -> Trial:
    trial = trial_of(table, z, seed, HELD_OUT_SHARE)
    in_pool = ~split_by_prompt(table.prompts, HELD_OUT_SHARE, np.random.default_rng(seed))
    truth, answers = table.truth[in_pool], table.answers[in_pool]
    head = DualActiveLearner(trial.z)
    head.update(np.arange(len(truth)), np.zeros(len(truth)), truth)
    pairs, teacher_indices = np.nonzero(~np.isnan(answers))
    margins, categories = (trial.z @ head.theta)[pairs], trial.settings["categories"][pairs]
    shape = answers.shape[1], len(table.category_names)
    trial.settings["rationality"] = calibrate_rationality(
        margins, teacher_indices, categories, answers[pairs, teacher_indices], shape
    )
    return trial


def parse(argv: list[str] | None = None) -> Any:
    parser = parser_for(__doc__, seeds=24)
    for name in ("config", "model_name_or_path", "dataset_name", "dataset_config", "teachers"):
        parser.add_argument(f"--{name}")
    parser.add_argument("--dataset_train_split", default="train")
    parser.add_argument("--max_pairs", type=int, default=40_000)
    parser.add_argument("--max_length", type=int, default=1024, help="Longer pairs are dropped.")
    parser.add_argument("--budgets", nargs="+", type=int, default=[200, 400, 800])
    parser.add_argument("--query_size", type=int, default=50)
    parser.add_argument("--output_dir", default="runs/llm-experiment")
    if config := parser.parse_args(argv).config:
        parser.set_defaults(**read_config(config))
    args = parser.parse_args(argv)
    if not (args.model_name_or_path and args.dataset_name and args.teachers):
        parser.error("give --model_name_or_path, --dataset_name and --teachers, or a --config that has them")
    return args


def main() -> None:
    args = parse()
    records = read_pairs(load_split(args.dataset_name, args.dataset_train_split, args.dataset_config)).records
    records = sorted((r for r in records if r.is_decided), key=lambda r: uniform_from(r.pair.id))[: args.max_pairs]
    model, tokenizer = load_classifier(args.model_name_or_path)
    records, z = embed_records(records, model, tokenizer, args.max_length)
    names, _ = cluster_prompts([record.pair for record in records], model, tokenizer, CATEGORIES, 0, {})
    del model
    records = [replace(r, pair=replace(r.pair, category=name)) for r, name in zip(records, names, strict=True)]
    answers = collect_votes(records, load_teachers(args.teachers), args.output_dir)
    pair, teacher_index = np.nonzero(~np.isnan(answers))
    votes = {
        "pair": pair,
        "teacher_index": teacher_index,
        "y": answers[pair, teacher_index],
        "teachers": list(map(str, range(answers.shape[1]))),
    }
    table = replace(VoteTable.of(records, dataset_teachers(records)), **votes)
    arms = {name: {"strategy": name, "batch": "top_k", "initial_design": args.query_size} for name in METHODS}
    arms["dual, default settings, learned"] = {"rationality": None}
    comparison = compare(
        lambda seed: calibrated_trial(table, z, seed), arms, args.budgets, seeds_of(args), query_size=args.query_size
    )
    print(comparison.table())
    print(
        f'\n{len(records)} pairs. "Longer wins" scores {hits(np.array([r.length_lead for r in records])).mean():.1%}.'
    )


if __name__ == "__main__":
    main()
