"""Features of records, outside a trainer."""

import logging
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from dal_trl._files import cache_home
from dal_trl.data.records import Record
from dal_trl.errors import InputError
from dal_trl.features.embedder import Embedder
from dal_trl.features.encoding import encode

logger = logging.getLogger(__name__)


def embed_records(
    records: Sequence[Record], model: Any, tokenizer: Any, max_length: int = 1024
) -> tuple[list[Record], Tensor]:
    """The records within `max_length` and their z [n, d], through the cache that training uses too."""

    def sides(record: Record) -> Sequence[list[int]]:
        pair = record.pair
        template = {"tools": record.template.get("tools"), **record.template.get("chat_template_kwargs", {})}
        texts = pair.response_a, pair.response_b
        return record.tokens or [encode(tokenizer, pair.prompt, text, **template) for text in texts]

    kept = [(record, both) for record in records if max(map(len, both := sides(record))) <= max_length]
    if not kept:
        raise InputError(f"No pair is within max_length={max_length}. Raise it, or give more pairs.")
    if len(kept) < len(records):
        logger.warning(
            "Dropped %d of %d pairs for length (max_length=%d).", len(records) - len(kept), len(records), max_length
        )
    embedder = Embedder(model, cache_home() / "features", progress=True)
    z, _ = embedder.pairs([both[0] for _, both in kept], [both[1] for _, both in kept])
    return [record for record, _ in kept], z
