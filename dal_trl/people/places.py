"""Where each person's tasks are: files, a project, or a page and the secret of its link.

They are kept beside the ledger, in a file that only its owner can read and that `push_to_hub` leaves out.
"""

import json
from pathlib import Path
from typing import Any

from dal_trl._files import replacing

PLACES_FILE = "_places.json"


def read_places(run: Path) -> dict[str, Any]:
    try:
        return json.loads((run / PLACES_FILE).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}


def update_places(run: Path, **parts: Any) -> None:
    if (known := read_places(run)) != known | parts:
        with replacing(run / PLACES_FILE) as scratch:
            scratch.touch(mode=0o600)
            scratch.write_text(json.dumps(known | parts), encoding="utf-8")
