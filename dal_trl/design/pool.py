"""The candidate pairs' features: sharded over ranks, read in chunks, never copied whole."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dal_trl.design.arrays import Array, at, host, multiplies_bfloat16, sample_of
from dal_trl.design.covariance import Covariance, row_squares
from dal_trl.design.group import Group
from dal_trl.design.pair_numbers import PairNumbers
from dal_trl.errors import InputError

# A pass reads so many numbers at a time, and at most so many rows.
CHUNK_ELEMENTS = 3_200_000
CHUNK_ROWS = 16384
# A pool is large once n d^2, the work of one exact round, is above this.
LARGE_WORK = 1e10


class Pool:
    """This rank's rows of z [n, d], as a tensor or a numpy array (memory-mapped or not) of any float type.

    Rows come out divided by `units` [d]: the given `feature_scale`, and then `scale`, the root mean squared norm. So
    nothing downstream depends on the units of z. A pass over the pool covers this rank's pairs, and its result
    stays on the device.
    """

    numbers: PairNumbers | None = None  # where the pairs are those of prompts with n responses, over all ranks

    def __init__(self, z: Any, group: Group, feature_scale: Any = None) -> None:
        self._z = z.detach() if isinstance(z, Tensor) else np.asarray(z)
        if self._z.ndim != 2 or self._z.shape[1] == 0:
            raise InputError(f"`z` must have shape [pairs, features], got {list(self._z.shape)}.")
        self._categories: Tensor | None = None
        self.group = group
        self.width = int(self._z.shape[1])
        on_device = isinstance(z, Tensor) and z.device.type != "mps"  # MPS has no float64
        self.device = z.device if on_device else torch.device("cpu")
        self.result_dtype = torch.float64 if self._z.dtype in (torch.float64, np.float64) else torch.float32
        self._divisor = None if feature_scale is None else torch.from_numpy(host(feature_scale)).to(self.device)
        if self._divisor is not None and (self._divisor.shape != (self.width,) or not (self._divisor > 0).all()):
            raise InputError(f"`feature_scale` must be {self.width} positive numbers, one for each coordinate of z.")
        counts = group.gather(self._local_size())
        self.size = sum(counts)
        if self.size == 0:
            raise InputError("The pool is empty. Give at least one pair.")
        self.start = sum(counts[: group.rank])
        self.local = slice(self.start, self.start + counts[group.rank])
        totals = group.on_each(self._total_squared_norm)
        self.scale = math.sqrt(sum(totals) / self.size) or 1.0
        self.units = torch.full((self.width,), self.scale, dtype=torch.float64, device=self.device)
        if self._divisor is not None:
            self.units *= self._divisor

    @property
    def is_large(self) -> bool:
        return self.size * self.width**2 > LARGE_WORK

    @property
    def fits_float32(self) -> bool:
        """Whether the rows' squares stay well within the range of float32."""
        return 1e-12 < self.scale < 1e12

    @property
    def chunk_rows(self) -> int:
        """How many rows are read at a time."""
        return max(1, min(CHUNK_ROWS, CHUNK_ELEMENTS // self.width))

    def sample(self, size: int) -> Array:
        """Pairs that stand for the pool, the same at every call."""
        return sample_of(self.size, size)

    def all_margins(self, theta: Tensor) -> Array:
        """theta . z for every rank's pairs."""
        return np.concatenate(self.group.gather(host(self.margins(theta), None)))

    def margins(self, theta: Tensor) -> Tensor:
        """theta . z."""
        return self._map(lambda z: z @ theta, theta.dtype) / self.scale

    def squared_norms(self, columns: Tensor) -> Tensor:
        """|z C|^2, for C [d, r]."""
        scaled = (columns / self.scale).to(self._product_dtype(columns.dtype))
        return self._map(lambda z: row_squares((z.to(scaled.dtype) @ scaled).to(z.dtype)), columns.dtype)

    def margins_and_squared_norms(self, theta: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Both in one pass."""
        scaled = (torch.cat([theta[:, None], columns], dim=1) / self.scale).to(self._product_dtype(theta.dtype))

        def both(z: Tensor) -> Tensor:
            product = (z.to(scaled.dtype) @ scaled).to(z.dtype)
            return torch.stack([product[:, 0], product[:, 1:].square().sum(1)], dim=1)

        margins, norms = self._map(both, theta.dtype).T
        return margins, norms

    def variances(self, covariance: Covariance) -> Tensor:
        """z' H^-1 z."""
        dtype = covariance.downdates.dtype
        return self._map(covariance.to(self._product_dtype(dtype)).variance, dtype) / self.scale**2

    def rows(self, pairs: Array, dtype: torch.dtype) -> Tensor:
        """The scaled rows of `pairs` [k, d] on every rank, wherever they are held."""
        mine = np.flatnonzero((pairs >= self.local.start) & (pairs < self.local.stop))
        held = self.own_rows(pairs[mine] - self.start, dtype)
        if self.group.size == 1:
            return held
        rows = np.empty((len(pairs), self.width))
        for places, values in self.group.gather((mine, held.cpu().numpy())):
            rows[places] = values
        return torch.from_numpy(rows).to(self.device, dtype)

    def own_rows(self, places: Array, dtype: torch.dtype) -> Tensor:
        """The scaled rows [k, d] at these places among this rank's pairs."""
        return self._differences(places, dtype) / self.scale

    def own_categories(self, categories: Array) -> Tensor:
        """This rank's part of the pairs' `categories` [n]. They do not change, so they go to the device once."""
        if self._categories is None:
            self._categories = torch.from_numpy(categories[self.local].astype(np.int32)).to(self.device)
        return self._categories

    def _product_dtype(self, dtype: torch.dtype) -> torch.dtype:
        """A pass in fast mode only draws up a shortlist, which is then scored in full precision."""
        if dtype == torch.float32 and self.is_large and multiplies_bfloat16(self.device):
            return torch.bfloat16
        return dtype

    def _local_size(self) -> int:
        return len(self._z)

    def _differences(self, local: Array, dtype: torch.dtype) -> Tensor:
        return self._read(local, dtype)

    def _map(self, function: Callable[[Tensor], Tensor], dtype: torch.dtype) -> Tensor:
        """To save a pass over memory the chunks are not divided by `scale`: the caller scales its smaller operand."""
        step = self.chunk_rows
        first = function(self._read(slice(0, step), dtype))
        # Filled in place: small results kept between large temporaries fragment the heap by as much as z itself.
        joined = first.new_empty(len(self._z), *first.shape[1:])
        joined[:step] = first
        for start in range(step, len(self._z), step):
            joined[start : start + step] = function(self._read(slice(start, start + step), dtype))
        return joined.double()

    def _read(self, index: slice | Array, dtype: torch.dtype) -> Tensor:
        if isinstance(self._z, Tensor):
            rows = self._z[index] if isinstance(index, slice) else at(self._z, index)
        else:
            rows = torch.from_numpy(np.require(self._z[index], requirements=["W", "C"]))
        rows = rows.to(self.device).to(dtype)
        return rows if self._divisor is None else rows / self._divisor.to(dtype)

    def _total_squared_norm(self) -> float:
        squared_norms = self._map(row_squares, torch.float64)
        if not squared_norms.isfinite().all():
            broken = np.flatnonzero(~np.isfinite(host(squared_norms)))
            raise InputError(
                f"{len(broken)} pairs have NaN or infinite features, first row {self.start + broken[0]}. "
                "Drop them, or compute the features in float32 or bfloat16."
            )
        return float(squared_norms.sum())


class StyledPool(Pool):
    """A pool's rows with more columns: `style` of those pairs [k, s], and a 1 for the side that is shown second."""

    def __init__(self, pool: Pool, style: Callable[[Array], Array]) -> None:
        self._pool = pool
        self._style = style
        self.group = pool.group
        self.device = pool.device
        self.size = pool.size
        self.scale = 1.0
        self.width = pool.width + style(np.zeros(1, np.int64)).shape[1] + 1

    def rows(self, pairs: Array, dtype: torch.dtype) -> Tensor:
        rows = self._pool.rows(pairs, dtype)
        return torch.cat([rows, torch.from_numpy(np.c_[self._style(pairs), np.ones(len(pairs))]).to(rows)], dim=1)
