"""Bringing each new head from the main process to all the others, without a d x d matrix."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from dal_trl.design.group import Group
from dal_trl.design.head.folding import ChangeOfBasis, Whitening
from dal_trl.online.labeller import HeadUpdate


@dataclass(frozen=True)
class Parcel:
    """An update whose posterior lacks its whitening, and the `news` of that: none, one change, or the whole."""

    update: HeadUpdate
    news: Whitening | ChangeOfBasis | None = None


class HeadRelay:
    """Every process keeps its own copy of the whitening. It is sent whole only after a start from many labels."""

    def __init__(self) -> None:
        self._whitening: Whitening | None = None
        self._changes_sent = 0

    def from_main(self, world: Group, work: Callable[[], list[HeadUpdate]]) -> list[HeadUpdate]:
        """Every process calls it, and gets what `work` gives on the main one."""
        if world.size == 1:
            return work()
        parcels = world.on_main(lambda: [self._packed(update) for update in work()])
        return [self._unpacked(parcel) for parcel in parcels]

    def _packed(self, update: HeadUpdate) -> Parcel:
        if update.posterior is None or update.posterior.whitening is None:
            return Parcel(update)
        whitening = update.posterior.whitening
        unsent = whitening.changes - self._changes_sent
        self._changes_sent = whitening.changes
        bare = replace(update, posterior=replace(update.posterior, whitening=None))
        if unsent == 0:
            return Parcel(bare)
        return Parcel(bare, whitening.latest if unsent == 1 else whitening)

    def _unpacked(self, parcel: Parcel) -> HeadUpdate:
        if isinstance(parcel.news, ChangeOfBasis):
            self._whitening = Whitening.after(self._whitening, parcel.news)
        elif parcel.news is not None:
            self._whitening = parcel.news
        update = parcel.update
        if update.posterior is None:
            return update
        return replace(update, posterior=replace(update.posterior, whitening=self._whitening))
