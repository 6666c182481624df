"""`dal-trl labels RUN`."""

import argparse
import json
import logging
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from dal_trl.cli.common import PLAIN_CSV_HELP, Parser, write_lines
from dal_trl.cli.model_flags import truth
from dal_trl.data.formats.writing import is_table, write_rows
from dal_trl.errors import InputError
from dal_trl.ledger.store import Ledger
from dal_trl.ledger.views import history, labels, labels_digest, trl_preferences
from dal_trl.report.results import SKIPPED
from dal_trl.report.run_files import POOL_FILE, VERDICTS_FILE
from dal_trl.report.standing import from_ledger, result_of

logger = logging.getLogger(__name__)

VIEWS = {"jsonl": labels, "trl": trl_preferences, "history": history}
FORMATS_HELP = (
    "jsonl prints every label. trl prints each as chosen and rejected. dpo combines all votes on a pair into one row. "
    "file prints a labelled pool's own rows with their new labels. history prints the passes and corrections."
)


def run(argv: list[str]) -> None:
    parser = Parser("labels")
    parser.add_argument("run", help="The `output_dir` of a run.")
    parser.add_argument("--format", choices=[*VIEWS, "dpo", "file"], default="jsonl", help=FORMATS_HELP)
    parser.add_argument(
        "--min_confidence", type=float, default=0.5, help="For dpo and file: leave out less sure pairs."
    )
    parser.add_argument("--output", help="A file to write instead of stdout.")
    parser.add_argument("--plain_csv", nargs="?", const=True, type=truth, help=PLAIN_CSV_HELP)
    args = parser.read(argv)
    with Ledger(args.run) as ledger:
        if args.format in VIEWS:
            _write(VIEWS[args.format](ledger), args)
        elif (ledger.run / POOL_FILE).is_file():
            export_pool(ledger, args.format == "dpo", args)
        elif args.format == "dpo":
            _write(_merged(ledger, args.min_confidence), args)
        else:
            raise InputError(f"{args.run} has not labelled a pool. Run `dal-trl label-pool`, or give --format dpo.")


def export_pool(ledger: Ledger, for_dpo: bool, args: argparse.Namespace) -> dict[str, Any]:
    """Write the rows, and return how many there are and how many are left out."""
    from dal_trl.report.export import Export, bring_up_to_date
    from dal_trl.report.pool_state import read_pool, schema_of

    pool = read_pool(ledger.run)
    result = result_of(ledger.run)
    bring_up_to_date(pool, ledger, result.labelling)
    export = Export.of(pool, result.labelling, for_dpo, args.min_confidence, is_table(args.output))
    if result.pool and result.pool.skipped_rows:
        export.left_out[SKIPPED] = result.pool.skipped_rows
    guarded = _write(export.rows, args, schema_of(pool), as_lines=for_dpo)
    logger.info("%s", export.in_words())
    if export.left_behind:
        logger.warning(
            "These columns name a side but have no partner, so in rows that are turned round they still describe the "
            "old side: %s.",
            ", ".join(sorted(export.left_behind)),
        )
    if result.pool and result.pool.promise and args.min_confidence > result.pool.min_confidence:
        logger.warning(
            "The promise was made without this --min_confidence, and is a share of more rows than these. To have it "
            "hold for these, give the flag to `dal-trl label-pool`."
        )
    return {"rows": len(export.rows), "left_out": dict(export.left_out)} | (
        {"guarded_cells": guarded} if guarded else {}
    )


def _write(rows: Iterable[dict[str, Any]], args: argparse.Namespace, schema: Any = None, as_lines: bool = True) -> int:
    """In the format that the output's name asks for. With `as_lines`, a .json file gets JSON Lines too."""
    if args.output is None or (as_lines and Path(args.output).suffix.lower() not in (".csv", ".tsv", ".parquet")):
        write_lines(rows, args.output)
        return 0
    guarded = write_rows(args.output, list(rows), schema, guards=not args.plain_csv)
    if guarded:
        logger.warning(
            "%d cells start like a formula, so they got a leading apostrophe, which a model would be trained on. For "
            "a file that is meant for training and not for a spreadsheet, pass --plain_csv, or write .jsonl.",
            guarded,
        )
    return guarded


def _merged(ledger: Ledger, least: float) -> Iterator[dict[str, Any]]:
    from dal_trl.evaluation.pool_labels import rows_without_features

    labelling = result_of(ledger.run).labelling
    found = [entry for entry in ledger.entries() if entry.is_label]
    stored = ledger.run / VERDICTS_FILE
    if stored.is_file() and labelling.labels_digest == labels_digest(found):
        with stored.open(encoding="utf-8") as file:
            rows = [json.loads(line) for line in file]
    elif labelling.goal == "labels":
        raise InputError("The run has not yet rated its latest labels. Run the same command again, and then export.")
    else:
        logger.info("These labels rest on the votes alone. To let the model weigh in, run the same training again.")
        teachers = labelling.teachers
        if {entry.answered_by for entry in found} - {name for name in teachers if teachers[name]["categories"]}:
            teachers = from_ledger(ledger.run).labelling.teachers
        rows = list(rows_without_features(found, ledger.pairs(), teachers, labelling.nobody_is_trusted is False))
    return (row for row in rows if row["confidence"] >= least)
