"""`dal-trl inspect FILE`."""

import argparse
import logging

from dal_trl.cli.common import Parser, print_json
from dal_trl.data.formats.rows import MissingColumnError
from dal_trl.data.records import form_of
from dal_trl.data.shapes.pairs import PairSet, read_pairs
from dal_trl.errors import InputError

logger = logging.getLogger(__name__)


def run(argv: list[str]) -> None:
    parser = Parser("inspect", reads_file=True)
    parser.add_data("Pairs, responses or votes.")
    args = parser.read(argv)
    found = _read_as_a_job_would(args)
    if not found.records:
        cause = f"every row is skipped, such as {found.skipped[0]}" if found.skipped else "it is empty"
        raise InputError(f"{args.file} holds no pairs: {cause}. Check that it is the file you meant.")
    forms = sorted({form_of(record) for record in found.records})
    if len(forms) > 1:
        logger.warning("The file mixes %s. A job with a model needs all pairs in one form.", " and ".join(forms))
    print_json(found.describe())


def _read_as_a_job_would(args: argparse.Namespace) -> PairSet:
    """A file of votes with ids and no text is the one kind that is shown although no job can label it."""
    try:
        return read_pairs(args.source, args.options)
    except MissingColumnError as refusal:
        found = read_pairs(args.source, args.options, need_text=False)
        if not any(record.votes for record in found.records):
            raise
        logger.warning(
            "Only `dal-trl teachers` can use this file. To label or train on it, correct this first. %s", refusal
        )
        return found
