"""The candidate pairs' features: sharded over ranks, read in chunks, never copied whole."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dal_trl.design.arrays import Array, host
from dal_trl.design.group import Group
from dal_trl.errors import InputError

CHUNK_ELEMENTS = 3_200_000


class Pool:
    """This rank's rows of z [n, d], as a tensor or a numpy array (memory-mapped or not) of any float type.

    Rows come out divided by `units` [d]: the given `feature_scale`, and then `scale`, the root mean squared norm. So
    nothing downstream depends on the units of z.
    """

    def __init__(self, z: Any, group: Group, feature_scale: Any = None) -> None:
        self._z = z.detach() if isinstance(z, Tensor) else np.asarray(z)
        if self._z.ndim != 2 or self._z.shape[1] == 0:
            raise InputError(f"`z` must have shape [pairs, features], got {list(self._z.shape)}.")
        self.group = group
        self.width = int(self._z.shape[1])
        on_device = isinstance(z, Tensor) and z.device.type != "mps"  # MPS has no float64
        self.device = z.device if on_device else torch.device("cpu")
        self.result_dtype = torch.float64 if self._z.dtype in (torch.float64, np.float64) else torch.float32
        self._divisor = None if feature_scale is None else torch.from_numpy(host(feature_scale)).to(self.device)
        if self._divisor is not None and (self._divisor.shape != (self.width,) or not (self._divisor > 0).all()):
            raise InputError(f"`feature_scale` must be {self.width} positive numbers, one for each coordinate of z.")
        counts = group.gather(len(self._z))
        self.size = sum(counts)
        if self.size == 0:
            raise InputError("The pool is empty. Give at least one pair.")
        self.start = sum(counts[: group.rank])
        self.local = slice(self.start, self.start + len(self._z))
        norms = self.map(lambda chunk: torch.linalg.vector_norm(chunk, dim=1).square(), torch.float64)
        totals = group.on_each(lambda: self._checked_total(norms))
        self.scale = math.sqrt(sum(totals) / self.size) or 1.0
        self.units = torch.full((self.width,), self.scale, dtype=torch.float64, device=self.device)
        self.units *= 1 if self._divisor is None else self._divisor

    def map(self, function: Callable[[Tensor], Tensor], dtype: torch.dtype) -> Array:
        """`function` of each chunk of local rows, joined on the host.

        To save a pass over memory the chunks are not divided by `scale`: the caller scales its smaller operand.
        """
        step = max(1, min(16384, CHUNK_ELEMENTS // self.width))
        first = function(self._read(slice(0, step), dtype))
        # Filled in place: small results kept between large temporaries fragment the heap by as much as z itself.
        joined = first.new_empty(len(self._z), *first.shape[1:])
        joined[:step] = first
        for start in range(step, len(self._z), step):
            joined[start : start + step] = function(self._read(slice(start, start + step), dtype))
        return host(joined)

    def rows(self, pairs: Array, dtype: torch.dtype) -> Tensor:
        """The scaled rows of `pairs` [k, d] on every rank, wherever they are held."""
        mine = np.flatnonzero((pairs >= self.local.start) & (pairs < self.local.stop))
        held = self._read(pairs[mine] - self.start, dtype) / self.scale
        if self.group.size == 1:
            return held
        rows = np.empty((len(pairs), self.width))
        for places, values in self.group.gather((mine, held.cpu().numpy())):
            rows[places] = values
        return torch.from_numpy(rows).to(self.device, dtype)

    def _read(self, index: slice | Array, dtype: torch.dtype) -> Tensor:
        if isinstance(self._z, Tensor):
            rows = self._z[index if isinstance(index, slice) else torch.from_numpy(index).to(self._z.device)]
        else:
            rows = torch.from_numpy(np.require(self._z[index], requirements=["W", "C"]))
        rows = rows.to(self.device).to(dtype)
        return rows if self._divisor is None else rows / self._divisor.to(dtype)

    def _checked_total(self, squared_norms: Array) -> float:
        broken = np.flatnonzero(~np.isfinite(squared_norms))
        if len(broken):
            raise InputError(
                f"{len(broken)} pairs have NaN or infinite features, first row {self.start + broken[0]}. "
                "Drop them, or compute the features in float32 or bfloat16."
            )
        return float(squared_norms.sum())
