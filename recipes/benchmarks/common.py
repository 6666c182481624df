"""What the benchmarks share."""

import argparse
import socket
import time
from collections.abc import Callable, Sequence
from typing import Any

import torch

from dal_trl.evaluation.metrics import mean_and_error


def parser_for(description: str | None, seeds: int | None = None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    if seeds:
        parser.add_argument("--seeds", type=int, default=seeds, help="How many.")
        parser.add_argument("--first_seed", type=int, default=0, help="Defaults were tuned on seeds from 1000 up.")
    return parser


def seeds_of(args: argparse.Namespace) -> range:
    return range(args.first_seed, args.first_seed + args.seeds)


def print_row(cells: Sequence[Any]) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_markdown(header: Sequence[Any], rows: Sequence[Sequence[Any]]) -> None:
    for row in [header, ["---"] * len(header), *rows]:
        print_row(row)
    print(flush=True)


def with_error(values: Any, digits: int = 3, sign: str = "") -> str:
    mean, error = mean_and_error(values)
    return f"{mean:{sign}.{digits}f} ± {error:.{digits}f}"


def main_components(z: torch.Tensor, width: int | None) -> torch.Tensor:
    """[d, width]: the directions in which z varies most."""
    return torch.linalg.eigh((z.T @ z).double()).eigenvectors.flip(1)[:, :width].to(z.dtype)


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])
