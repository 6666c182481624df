"""Bookkeeping lives in numpy on the host; only work that scales with d runs on the features' device."""

from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dal_trl.errors import InputError

Array = NDArray[Any]
Values = TypeVar("Values", Array, Tensor)


def library_of(values: Any) -> Any:
    """numpy or torch, for a formula that is used both on the host and on the device."""
    return torch if isinstance(values, Tensor) else np


def host(values: Any, dtype: Any = np.float64) -> Array:
    """As a numpy array, from any device."""
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        values = (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    return np.asarray(values, dtype=dtype)


def like(values: Array, other: Tensor) -> Tensor:
    """As a tensor on the other's device, and of its type."""
    return torch.from_numpy(np.ascontiguousarray(values)).to(other.device, other.dtype)


def at(values: Tensor, places: Array) -> Tensor:
    """values[places], on the values' device."""
    return values[torch.from_numpy(places).to(values.device)]


def indices(values: Any, name: str, limit: int | None = None) -> Array:
    """A checked vector of whole numbers from 0 up to, but not including, `limit`."""
    is_whole = isinstance(values, np.ndarray) and values.dtype.kind == "i"
    try:
        numbers = np.atleast_1d(values if is_whole else host(values))
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must be integers. Number them from 0.") from error
    if numbers.ndim != 1:
        raise InputError(f"`{name}` must be a vector, got shape {list(numbers.shape)}.")
    wrong = ~((numbers >= 0) & (numbers < (np.inf if limit is None else limit)))
    if not is_whole:
        wrong |= numbers != np.floor(numbers)
    if wrong.any():
        span = "0 or more" if limit is None else f"from 0 to {limit - 1}"
        raise InputError(f"`{name}` must be integers, {span}; got {numbers[wrong][0]:g}.")
    return numbers.astype(np.int64)


def looked_up(wanted: Array, keys: Array, values: Array, missing: Array | float = np.nan) -> Array:
    """The value of each of `wanted` among the sorted `keys`, or else its `missing` one."""
    if not len(keys):
        return np.full(len(wanted), missing)
    place = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    return np.where(keys[place] == wanted, values[place], missing)


def distinct_in_order(values: Array) -> Array:
    """Each value at its first place only."""
    return values[np.sort(np.unique(values, return_index=True)[1])]


def random_stream(seed: int, *key: int) -> np.random.Generator:
    """Random numbers that depend only on the user's seed and on the `key`."""
    return np.random.default_rng([seed % 2**63, *key])


def sample_of(count: int, size: int) -> Array:
    """Up to `size` of `count` things that stand for them all, the same at every call."""
    return np.random.default_rng(0).choice(count, min(count, size), replace=False)


def check_choice(name: str, value: Any, choices: Any) -> None:
    if value not in choices:
        raise InputError(f"Unknown {name} {value!r}. Choose one of: {', '.join(map(str, choices))}.")


def multiplies_bfloat16(device: torch.device) -> bool:
    """Whether the hardware does, so that it is faster than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    capabilities = torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
    return device.type == "cpu" and bool(capabilities.get("avx512_bf16"))
