"""`dal-trl label-pool FILE`: a file and teachers in, a labelled file out."""

import argparse
import logging
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from textwrap import fill
from types import SimpleNamespace
from typing import Any

from dal_trl.cli.common import PLAIN_CSV_HELP, Parser, print_json
from dal_trl.cli.dry_run import print_plan
from dal_trl.cli.labels import export_pool
from dal_trl.cli.model_flags import add_loading_flags, add_readout_flags, load_backbone, truth
from dal_trl.data.formats.rows import load_split
from dal_trl.data.formats.writing import check_writable
from dal_trl.data.mending.rows import Mender, with_turns_parsed
from dal_trl.data.pair_pool import PairPool
from dal_trl.data.records import Record, Source
from dal_trl.data.shapes.pairs import read_pairs
from dal_trl.errors import InputError
from dal_trl.ledger.store import Ledger

logger = logging.getLogger(__name__)

PRINTED = ("status", "labels", "spend", "label_error", "best_judge_error", "promise")


def run(argv: list[str]) -> None:
    args = _parser().read(argv)
    if not args.output_dir:
        raise InputError("--output_dir is missing. Give a folder for the ledger, so that no label is bought twice.")
    check_writable(args.output or "")
    _label(args)


def _parser() -> Parser:
    parser = Parser("label-pool", reads_file=True)
    parser.add_data("The pairs. Labels that they have already count as a free judge's.")
    parser.add_argument("--teachers", help="A YAML file, or `me` for you in the browser. By default the file's votes.")
    parser.add_argument("--output_dir", help="Where the ledger and people's tasks go. Run it again to continue.")
    parser.add_argument("--output", help="The labelled file: .jsonl, .json, .csv or .parquet.")
    parser.add_argument("--plain_csv", nargs="?", const=True, type=truth, help=PLAIN_CSV_HELP)
    parser.add_argument("--cost_budget", type=float, help="The most to spend.")
    parser.add_argument("--label_budget", type=int, help="The most labels to buy.")
    parser.add_argument("--max_error", type=float, help="Stop once at most this share of the labels are wrong.")
    parser.add_argument("--trusted", nargs="+", help="Whom the labels should follow, besides people.")
    parser.add_argument("--existing_labels", help="A file of labels that are paid for already.")
    parser.add_argument(
        "--min_confidence", type=float, default=0.5, help="Leave out rows whose label is less sure than this."
    )
    parser.add_argument(
        "--wait",
        nargs="?",
        const=True,
        type=truth,
        default=False,
        help="Wait for people who answer in files, instead of stopping.",
    )
    parser.add_argument("--poll_seconds", type=float, default=5.0, help="With --wait: how often to look for them.")
    parser.add_argument("--query_size", type=int, default=50, help="The fewest labels in a round.")
    parser.add_argument("--seed", type=int, default=42, help="The seed of the random pairs.")
    parser.add_argument("--write_report", type=truth, default=True, help="Write report.html into --output_dir.")
    parser.add_argument("--dry_run", nargs="?", const=True, type=truth, help="Say what it would cost; ask nobody.")
    parser.add_argument("--model_name_or_path", help="A model whose features add a point or two.")
    parser.add_argument("--max_length", type=int, default=1024, help="The model reads a longer text's end.")
    add_readout_flags(parser)
    add_loading_flags(parser)
    parser.set_defaults(readout="middle")
    return parser


def _label(args: argparse.Namespace) -> None:
    from dal_trl.labelling.buying.buyer import WaitingForPeople
    from dal_trl.labelling.buying.reconcile import earlier_run
    from dal_trl.labelling.existing import merge_existing
    from dal_trl.labelling.index import check_teachers
    from dal_trl.labelling.past import style_features
    from dal_trl.labelling.plan import plan_of_run
    from dal_trl.labelling.roster import load_teachers
    from dal_trl.labelling.run import Run
    from dal_trl.labelling.settings import RunSettings
    from dal_trl.people.exchange import waiting_message
    from dal_trl.report.page import write_own_report
    from dal_trl.report.standing import result_of
    from dal_trl.report.summary import store_the_pool, sum_up
    from dal_trl.report.wording import verdict
    from dal_trl.teachers.recorded import dataset_teachers

    settings = RunSettings.of(args, goal="labels")
    teachers = load_teachers(args.teachers) if args.teachers else []
    keeps_columns = any(teacher.takes_groups for teacher in teachers)
    found = read_pairs(args.source, replace(args.options, keeps_rows=True, keeps_other_columns=keeps_columns))
    if not found.records:
        raise InputError(f"{args.file} holds no pair. See what is read from it with `dal-trl inspect`.")
    if found.records[0].tokens and not (found.records[0].pair.response_a or args.model_name_or_path):
        raise InputError("The pool holds token ids and no text. Give --model_name_or_path, to decode them.")
    _check_rows_fit(args.output or "", found.records)
    logger.info("%s", found.in_words())
    teachers = teachers if args.teachers else dataset_teachers(found.records)
    check_teachers(teachers)
    given = args.existing_labels and load_split(args.existing_labels, args.dataset_train_split)
    options = replace(args.options, checks_columns=False)
    existing = merge_existing(found.records, read_pairs(given, options).records) if given else []
    pool, entries = PairPool(found.records), earlier_run(args.output_dir, teachers)[1]
    if args.dry_run:
        return print_plan(plan_of_run(settings, pool, teachers, entries))
    pool, features = _with_model(args, pool) if args.model_name_or_path else (pool, lambda _: style_features(pool))
    with closing(Run(settings, pool, teachers)) as labelling:
        labelling.open(existing)
        z, scale = features(labelling.buyer.show_features)
        labelling.start(z, None, scale)
        store_the_pool(labelling)
        waiting = {}
        try:
            labelling.advance()
        except WaitingForPeople as stop:
            waiting = stop.people
        except BaseException:
            if labelling.labels and not labelling.tallies.is_replaying:
                sum_up(labelling, "stopped", skipped_rows=len(found.skipped))
            raise
        output = args.output if labelling.labels else None
        summary = sum_up(
            labelling, "waiting" if waiting else "finished", skipped_rows=len(found.skipped), output=output
        )
    result = {key: summary[key] for key in PRINTED} | {"output_dir": args.output_dir}
    if args.output and summary["labels"]:
        with Ledger(args.output_dir) as ledger:
            result |= export_pool(ledger, False, args) | {"output": args.output}
    logger.info("%s", fill(" ".join(verdict(result_of(args.output_dir))), 110))
    if args.write_report:
        write_own_report(args.output_dir)
    if waiting:
        logger.info("%s", waiting_message(args.output_dir, waiting))
    print_json(result | ({"waiting_for": {name: vars(one) for name, one in waiting.items()}} if waiting else {}))


def _check_rows_fit(output: str, records: list[Record]) -> None:
    """Parquet needs one type in each column, and it is better to learn that before the labels are paid for."""
    if not output.lower().endswith(".parquet"):
        return
    sources = [record.source or Source() for record in records]
    mender = Mender([(record.pair, source) for record, source in zip(records, sources, strict=True)])
    rows = [
        with_turns_parsed(mender.mended(record.pair, source, True, False), source.is_from_table)
        for record, source in zip(records, sources, strict=True)
    ]
    check_writable(output, rows, sources[0].schema)


def _with_model(args: argparse.Namespace, pool: PairPool) -> tuple[PairPool, Any]:
    """The pool as it is tokenised, and a function for its features, which waits until the teachers are checked."""
    from dal_trl.design.group import Group
    from dal_trl.features.encoding import TextEncoder
    from dal_trl.features.pool_features import PoolFeatures
    from dal_trl.features.tokenised import TokenisedPairs

    model, tokenizer = load_backbone(args)
    texts = TokenisedPairs.of(pool, TextEncoder.for_pool(model, tokenizer, pool[0]), args.max_length, cuts=True)
    unset = dict.fromkeys(["bf16", "fp16", "disable_tqdm", "tokens_per_batch", "feature_cache_dir"])
    settings: Any = SimpleNamespace(device="cpu", feature_dtype="float32", feature_cache=True, **unset)
    features = PoolFeatures(model, settings, Group())
    features.check(texts.texts[0][0])

    def computed(on_progress: Callable[[float], None]) -> tuple[Any, Any]:
        features.report_to(on_progress)
        return (z := features.differences(texts.texts, cached=True)[0]), features.scale(z)

    return texts.records, computed
