"""One spelling for each category and teacher in a file."""

import logging
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

from dal_trl.data.records import Record

logger = logging.getLogger(__name__)


def unify_names(records: Sequence[Record]) -> None:
    """`Law`, `law` and `law.` become whichever is commonest. Names that vote on one pair are different teachers."""
    categories = _renamings(record.pair.category for record in records if record.pair.category)
    teachers = _renamings(name for record in records for name in record.votes)
    if any(len({teachers.get(name, name) for name in record.votes}) < len(record.votes) for record in records):
        teachers = {}
    for stray, usual in [*categories.items(), *teachers.items()]:
        logger.warning("%r is read as %r.", stray, usual)
    for record in records if categories or teachers else []:
        record.pair = replace(record.pair, category=categories.get(record.pair.category or "", record.pair.category))
        record.votes = {teachers.get(name, name): vote for name, vote in record.votes.items()}


def _renamings(names: Iterable[str]) -> dict[str, str]:
    usual: dict[str, str] = {}
    renamed = {}
    for name, _ in Counter(names).most_common():
        key = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).removesuffix(".")
        if usual.setdefault(key, name) != name:
            renamed[name] = usual[key]
    return renamed
