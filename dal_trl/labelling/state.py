"""A run as it stands, which is all that a summary or an export needs of it."""

from dataclasses import dataclass

from dal_trl.labelling.buying.books import Books
from dal_trl.labelling.choosing.chooser import Chooser
from dal_trl.labelling.settings import RunSettings
from dal_trl.ledger.views import Snapshot


@dataclass(frozen=True)
class RunState:
    settings: RunSettings
    ledger: Snapshot
    books: Books
    chooser: Chooser
