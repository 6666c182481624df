"""The demo: a small real model, a generated pool and simulated teachers."""

from dal_trl.demo.gemma import gemma_path

__all__ = ["gemma_path"]
