"""Mixed precision: the dtype that a config asks for, and the one that a saved run was trained under."""

from typing import Any, Protocol

import torch

from dal_trl.design.arrays import multiplies_bfloat16

_DTYPES = {"bfloat16": torch.bfloat16, "float16": torch.float16}


class PrecisionSettings(Protocol):
    bf16: bool
    fp16: bool


def autocast_dtype(args: PrecisionSettings) -> torch.dtype | None:
    if args.bf16:
        return torch.bfloat16
    return torch.float16 if args.fp16 else None


def precision_facts(args: PrecisionSettings) -> dict[str, str]:
    """For a posterior's metadata."""
    dtype = autocast_dtype(args)
    return {} if dtype is None else {"autocast": str(dtype).removeprefix("torch.")}


def autocast_as_trained(metadata: dict[str, Any], device: torch.device) -> torch.dtype | None:
    """For scoring with a saved run. A CPU keeps to float32, and so does a device that would only emulate bfloat16."""
    dtype = _DTYPES.get(metadata.get("autocast", ""))
    if device.type == "cpu" or (dtype == torch.bfloat16 and not multiplies_bfloat16(device)):
        return None
    return dtype
