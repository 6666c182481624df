"""The Gaussian posterior of a reward head, and its file."""

import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from dal_trl._files import PathLike, replacing
from dal_trl.design.covariance import factor_log_det
from dal_trl.errors import PosteriorError

POSTERIOR_FILE = "posterior.safetensors"
# Version 2 has signals. A posterior without any is still written as version 1, which every release opens.
FORMAT_VERSION = 2


@dataclass(frozen=True)
class Posterior:
    """N(theta, H^-1), in the units of the features.

    Attributes:
        theta: [d].
        cholesky: [d, d], lower, with H = L L'.
        labels: how many labels it rests on.
        reference: [d], the mean feature of the pool's responses, where a run stored one.
        metadata: JSON values that tie it to a saved model.
    """

    theta: Tensor
    cholesky: Tensor
    prior_precision: float = 0.0
    labels: int = 0
    reference: Tensor | None = None
    metadata: dict[str, Any] = field(default_factory=dict)

    @property
    def precision(self) -> Tensor:
        return self.cholesky @ self.cholesky.T

    @property
    def covariance(self) -> Tensor:
        return torch.cholesky_inverse(self.cholesky)

    @property
    def log_det(self) -> float:
        return factor_log_det(self.cholesky)

    def mean(self, features: Tensor) -> Tensor:
        """theta . x, [..., d] to [...]."""
        return features.to(self.theta.device, self.theta.dtype) @ self.theta

    def whiten(self, features: Tensor) -> Tensor:
        """L^-1 x, whose norm is the standard deviation of theta . x."""
        flat = features.to(self.theta.device, self.theta.dtype).reshape(-1, len(self.theta))
        return torch.linalg.solve_triangular(self.cholesky.T, flat, upper=True, left=False).reshape(features.shape)

    def std(self, features: Tensor) -> Tensor:
        """sqrt(x' H^-1 x), [..., d] to [...]."""
        return self.whiten(features).norm(dim=-1)

    def std_from_reference(self, features: Tensor) -> Tensor:
        """That of theta . (x - reference)."""
        return self.std(features if self.reference is None else features - self.reference)

    def to(self, device: torch.device | str) -> "Posterior":
        reference = None if self.reference is None else self.reference.to(device)
        return replace(self, theta=self.theta.to(device), cholesky=self.cholesky.to(device), reference=reference)

    def save(self, folder: PathLike) -> None:
        tensors = {"theta": self.theta, "cholesky": self.cholesky, "reference": self.reference}
        facts = {"prior_precision": self.prior_precision, "labels": self.labels, "metadata": self.metadata}
        content = save(
            {name: tensor.cpu().contiguous() for name, tensor in tensors.items() if tensor is not None},
            metadata={"format_version": "2" if "signals" in self.metadata else "1", "facts": json.dumps(facts)},
        )
        with replacing(Path(folder) / POSTERIOR_FILE) as scratch:
            scratch.write_bytes(content)

    @staticmethod
    def load(folder: PathLike) -> "Posterior":
        path = Path(folder) / POSTERIOR_FILE
        if not path.is_file():
            raise PosteriorError(
                f"{folder} has no posterior ({POSTERIOR_FILE}). Give the `output_dir` of a dal-trl run, after "
                "`save_model()`; checkpoints of LoRA and full runs do not hold one."
            )
        try:
            with safe_open(path, framework="pt", device="cpu") as file:
                header = file.metadata() or {}
                tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
            if int(header["format_version"]) > FORMAT_VERSION:
                raise PosteriorError(f"{path} was written by a newer dal-trl. Upgrade dal-trl to open it.")
            return Posterior(**tensors, **json.loads(header["facts"]))
        except (SafetensorError, KeyError, TypeError, json.JSONDecodeError) as error:
            raise PosteriorError(
                f"The posterior {path} is damaged ({error}). Run the same training again: it is rebuilt from the "
                "ledger, and no label is bought twice."
            ) from error
