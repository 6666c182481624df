"""The paper's selection job (32,000 pairs, d = 3,072, 5,000 labels, 50 a round) against two peers, in one run.

Features are synthetic, with a power-law spectrum and uneven norms, as real ones have. dal-trl runs the whole job,
refits and automatic prior included. The peers' rounds are sampled, and they are timed without any refit.
"""

import resource
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dal_trl import DualActiveLearner
from dal_trl.design import pool
from recipes.benchmarks.common import parser_for, print_markdown, timed

TEACHERS, CATEGORIES, BATCH = 3, 5, 50


class Job:
    def __init__(self, pairs: int, width: int, mapped_in: Path | None = None, device: Any = "cpu") -> None:
        torch.manual_seed(0)
        spectrum, theta = torch.arange(1, width + 1)[torch.randperm(width)] ** -0.5, torch.randn(width)
        spectrum /= spectrum.norm()
        shape = pairs, width
        held = np.lib.format.open_memmap(mapped_in / "z.npy", "w+", np.float16, shape) if mapped_in else None
        self.z = torch.empty(shape) if held is None else torch.from_numpy(held)
        margins = torch.empty(pairs)
        for chunk, margin in zip(self.z.split(1000), margins.split(1000), strict=True):
            rows = torch.randn(chunk.shape) * spectrum * (0.3 * torch.randn(len(chunk), 1)).exp()
            chunk.copy_(rows)
            margin.copy_(rows @ theta)
        self.z = self.z.to(device)
        self.margin = (2 * margins / margins.std()).to(device)
        self.categories = torch.randint(CATEGORIES, (pairs,)).to(device)
        self.beta = (2 * torch.rand(TEACHERS, CATEGORIES)).to(device)

    def run(self, labels: int, known: bool = True) -> tuple[float, list[dict]]:
        """Seconds for the whole job, and each round's state and picks."""
        torch.manual_seed(1)
        start, rounds = time.perf_counter(), []
        learner = DualActiveLearner(self.z, self.categories, self.beta if known else None, TEACHERS, exact=False)
        while learner.num_labels < labels:
            query = learner.query(BATCH)
            beta = self.beta[query.teachers, self.categories[query.pairs]]
            y = (beta * self.margin[query.pairs]).sigmoid().bernoulli()
            rounds.append({"theta": learner.theta, "prior": learner.prior_precision, **vars(query), "beta": beta})
            learner.update(query.pairs, query.teachers, y)
        assert learner.posterior.labels == learner.num_labels
        return time.perf_counter() - start, rounds

    def weighted(self, pairs: torch.Tensor, beta: torch.Tensor, theta: torch.Tensor) -> torch.Tensor:
        rows = self.z[pairs].to(theta.dtype)
        p = (beta * (rows @ theta)).sigmoid()
        return rows * (beta * (p * (1 - p)).sqrt())[:, None]

    def hessian(self, rounds: list[dict], number: int, dtype: torch.dtype) -> torch.Tensor:
        pairs, beta = (torch.cat([past[key] for past in rounds[:number]]) for key in ("pairs", "beta"))
        rows = self.weighted(pairs, beta, rounds[number]["theta"].to(dtype))
        return rows.T @ rows + rounds[number]["prior"] * torch.eye(rows.shape[1], dtype=dtype, device=rows.device)

    def plain_round(self, rounds: list[dict], number: int, dtype: torch.dtype) -> tuple[torch.Tensor, torch.Tensor]:
        """Exact greedy in plain torch, with H and every variance computed anew: the pairs picked, and their beta."""
        z = self.z.to(dtype)
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(self.hessian(rounds, number, dtype)))
        variance = torch.cat([(chunk @ inverse * chunk).sum(1) for chunk in z.split(4096)])
        beta = self.beta.T[self.categories]
        p = (beta * (z @ rounds[number]["theta"].to(dtype))[:, None]).sigmoid()
        weight = beta**2 * p * (1 - p)
        for past in rounds[:number]:
            weight[past["pairs"], past["teachers"]] = 0
        picks = []
        for _ in range(BATCH):
            pair, teacher = divmod(int((weight * variance[:, None]).argmax()), TEACHERS)
            lost = inverse @ z[pair] / (1 / weight[pair, teacher] + variance[pair]).sqrt()
            variance -= (z @ lost) ** 2
            inverse.addr_(lost, lost, alpha=-1)
            weight[pair, teacher] = 0
            picks.append((pair, teacher))
        pairs, teachers = torch.tensor(picks).T
        return pairs, beta[pairs, teachers]

    def share_of_exact_gain(self, rounds: list[dict], number: int) -> float:
        hessian, theta = self.hessian(rounds, number, torch.float64), rounds[number]["theta"].double()
        ours, exact = (
            (hessian + (rows := self.weighted(*picks, theta)).T @ rows).logdet() - hessian.logdet()
            for picks in (
                (rounds[number]["pairs"], rounds[number]["beta"]),
                self.plain_round(rounds, number, torch.float64),
            )
        )
        return float(ours / exact)

    def bmdal_round(self, rounds: list[dict], number: int) -> None:
        np.Inf = np.inf  # bmdal_reg predates numpy 2
        from bmdal_reg.bmdal.algorithms import select_batch
        from bmdal_reg.bmdal.feature_data import TensorFeatureData

        train = self.z[torch.cat([past["pairs"] for past in rounds[:number]])]
        select_batch(
            batch_size=BATCH,
            models=[None],
            data={"train": TensorFeatureData(train), "pool": TensorFeatureData(self.z)},
            y_train=None,
            base_kernel="linear",
            kernel_transforms=[("train", [1.0, 1.0])],
            selection_method="maxdet",
            maxdet_sigma=1.0,
        )


def evenly_spaced(rounds: list[dict], count: int) -> list[int]:
    """The numbers of the rounds at which a peer is timed."""
    return [int((part + 0.5) * len(rounds) / count) for part in range(count)]


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def against_peers(job: Job, labels: int, samples: int, resting: float, peers: list[str]) -> None:
    seconds, rounds = job.run(labels)
    matrix, square = job.z.nbytes / 2**20, job.z.shape[1] ** 2 * 8 / 2**20
    print(f"Peak memory: {peak_megabytes() - resting:.0f} MiB over the interpreter's {resting:.0f}.", end=" ")
    print(f"The features take {matrix:.0f}, and a d x d matrix in float64 {square:.0f}.\n", flush=True)
    sampled = evenly_spaced(rounds, samples)
    rows = [["dal-trl, rationality known", seconds], ["dal-trl, rationality learned", job.run(labels, known=False)[0]]]
    runners = {
        "plain": lambda n: job.plain_round(rounds, n, torch.float32),
        "bmdal_reg": lambda n: job.bmdal_round(rounds, n),
    }
    for name in peers:
        times = [timed(lambda n=n, name=name: runners[name](n))[1] for n in sampled]
        rows.append([name, len(rounds) * np.mean(times)])
    print_markdown(["", "seconds", "ratio"], [[name, f"{took:.1f}", f"{took / seconds:.1f}"] for name, took in rows])
    checked = [*sampled, len(rounds) - 1]
    shares = [f"{job.share_of_exact_gain(rounds, number):.2%}" for number in checked]
    print_markdown(["round", *(number + 1 for number in checked)], [["share of exact greedy's gain", *shares]])


def scaling(pairs: int, width: int, labels: int) -> None:
    seconds = []
    for size in (pairs, 10 * pairs):
        with tempfile.TemporaryDirectory() as folder:
            seconds.append(Job(size, width, Path(folder)).run(labels)[0])
    rows = [
        [size, f"{took:.1f}", f"{took / seconds[0]:.1f}"]
        for size, took in zip((pairs, 10 * pairs), seconds, strict=True)
    ]
    print_markdown(["pairs, memory-mapped in float16", f"seconds for {labels} labels", "ratio"], rows)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--pairs", type=int, default=32_000)
    parser.add_argument("--width", type=int, default=3072)
    parser.add_argument("--labels", type=int, default=5000)
    parser.add_argument("--samples", type=int, default=5, help="Rounds at which the peers are timed.")
    parser.add_argument("--peers", nargs="*", choices=["plain", "bmdal_reg"], default=["plain", "bmdal_reg"])
    parser.add_argument("--scaling", action="store_true", help="Time the pool against one ten times larger instead.")
    parser.add_argument("--no_bfloat16", action="store_true", help="As on a processor that cannot multiply it.")
    args = parser.parse_args()
    if args.no_bfloat16:
        pool.multiplies_bfloat16 = lambda device: False
    if args.scaling:
        scaling(args.pairs, args.width, args.labels)
    else:
        resting = peak_megabytes()
        against_peers(Job(args.pairs, args.width), args.labels, args.samples, resting, args.peers)


if __name__ == "__main__":
    main()
