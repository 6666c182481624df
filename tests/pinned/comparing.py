"""Two records of results, held against each other up to rounding."""

import math

import numpy as np
import torch

TOLERANCE = 1e-4


def plain(value):
    """As JSON values."""
    if isinstance(value, torch.Tensor | np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [plain(part) for part in value]
    return value


def differences(before, after, place=""):
    """A line for each value that differs. Of a list, only the first is named."""
    if isinstance(before, dict) and isinstance(after, dict):
        for key in before.keys() ^ after.keys():
            yield f"{place}/{key}: on one side only"
        for key in (key for key in before if key in after):
            yield from differences(before[key], after[key], f"{place}/{key}")
    elif isinstance(before, list) and isinstance(after, list):
        for number, (old, new) in enumerate(zip(before, after, strict=False)):
            if found := list(differences(old, new, f"{place}/{number}")):
                yield from found
                return
        if len(before) != len(after):
            yield f"{place}: {len(before)} items before, and {len(after)} now"
    elif isinstance(before, float) and isinstance(after, float):
        if not math.isclose(before, after, rel_tol=TOLERANCE, abs_tol=TOLERANCE):
            yield f"{place}: {before} before, and {after} now"
    elif before != after:
        yield f"{place}: {before!r} before, and {after!r} now"
