"""The JSON files that a run writes about itself."""

import json
from pathlib import Path
from typing import Any

from dal_trl._files import PathLike
from dal_trl.errors import InputError

SUMMARY_FILE = "summary.json"
DIAGNOSTICS_FILE = "diagnostics.json"
VERDICTS_FILE = "verdicts.jsonl"
POOL_FILE = "pool-verdicts.jsonl"
RANKING_FILE = "ranking.json"
FORMAT_VERSION = 3


def read_run_file(run: PathLike, name: str, newest: int = FORMAT_VERSION) -> dict[str, Any]:
    path = Path(run) / name
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"))
        version = content["format_version"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is missing or damaged. Give the `output_dir` of a run; running its command again rewrites the "
            "file from the ledger."
        ) from error
    if version > newest:
        raise InputError(f"{path} was written by a newer dal-trl. Upgrade dal-trl to open it.")
    return content
