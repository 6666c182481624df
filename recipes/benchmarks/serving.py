"""Samples a second through `dal-trl serve` on loopback, one sample a request, against one call in the same process."""

import json
import subprocess
import sys
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from dal_trl import PessimisticReward
from dal_trl.data.shapes.candidates import read_candidates
from recipes.benchmarks.common import parser_for, print_markdown, timed


def post(url: str, sample: tuple[str, str]) -> float:
    body = json.dumps({"prompts": sample[:1], "completions": sample[1:]}).encode()
    with urllib.request.urlopen(urllib.request.Request(f"{url}/rewards", body), timeout=600) as response:
        return json.load(response)["lower"][0]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("run")
    parser.add_argument("candidates", help="Rows of `prompt` and `responses`.")
    parser.add_argument("--samples", type=int, default=128)
    parser.add_argument("--clients", type=int, default=32)
    parser.add_argument("--repeats", type=int, default=3, help="The two take turns this many times.")
    args = parser.parse_args()
    samples = [(row.prompt, one) for row in read_candidates(args.candidates) for one in row.responses][: args.samples]
    reward, seconds = PessimisticReward.from_pretrained(args.run), []
    command = [sys.executable, "-m", "dal_trl", "serve", args.run, "--port", "0"]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server,
        ThreadPoolExecutor(args.clients) as clients,
    ):
        try:
            ask = partial(post, server.stdout.readline().split()[-1])
            ask(samples[0]), reward.rewards(*zip(*samples[:1], strict=True))
            for _ in range(args.repeats):
                direct, direct_seconds = timed(lambda: reward.rewards(*zip(*samples, strict=True)).lower.numpy())
                served, served_seconds = timed(lambda: list(clients.map(ask, samples)))
                seconds.append([direct_seconds, served_seconds])
        finally:
            server.terminate()
    rates = len(samples) / np.mean(seconds, axis=0)
    names = ["in process", f"{args.clients} clients"]
    rows = [[name, f"{rate:.2f}", f"{rate / rates[0]:.2f}"] for name, rate in zip(names, rates, strict=True)]
    print_markdown([f"{len(samples)} samples", "a second", "ratio"], rows)
    print(f"Scores differ by at most {np.abs(direct - served).max():.1e}; their spread is {direct.std():.2f}.")


if __name__ == "__main__":
    main()
