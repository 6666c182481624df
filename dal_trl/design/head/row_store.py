"""The labelled pairs' features, in a buffer that grows by doubling."""

from torch import Tensor


class RowStore:
    """Successive heads share one, and each reads its own first rows. A row that is written is never changed."""

    def __init__(self, buffer: Tensor, used: int = 0) -> None:
        self._buffer = buffer
        self._used = used

    def first(self, count: int) -> Tensor:
        return self._buffer[:count]

    def appended(self, count: int, rows: Tensor) -> "RowStore":
        """A store with the first `count` rows of this one, and then `rows`. It is this one if they fit on its end."""
        total = count + len(rows)
        if count == self._used and total <= len(self._buffer):
            self._buffer[count:total] = rows
            self._used = total
            return self
        buffer = self._buffer.new_empty(max(total, 2 * count), rows.shape[1])
        buffer[:count] = self._buffer[:count]
        buffer[count:total] = rows
        return RowStore(buffer, total)
