"""The judge's rank of the pick, against n and against `pessimism`, on prompts held out from the reward's labels.

PAIRS is as for the `teachers` benchmark. CANDIDATES is an .npz of `features` [p, 16, d], `scores`, `prompt` and `row`
(a line of TEXTS, which is JSON Lines with `responses`). A rank is from 0 to 100 among all 16; 50 is chance.
"""

import json
from pathlib import Path

import numpy as np
import torch
from scipy.stats import rankdata

from dal_trl import DualActiveLearner, best_of_n
from dal_trl.design.pessimism import DEFAULT_PESSIMISM
from recipes.benchmarks.common import parser_for, print_markdown, seeds_of, with_error

SIZES, LEVELS = (2, 4, 8, 16), (0, DEFAULT_PESSIMISM, 1, 3, 30)


def ranks(scores: np.ndarray) -> np.ndarray:
    return 100 * (rankdata(scores, axis=1) - 1) / (scores.shape[1] - 1)


def main() -> None:
    parser = parser_for(__doc__, seeds=24)
    for name in ("pairs", "candidates", "texts"):
        parser.add_argument(name)
    parser.add_argument("--labels", type=int, default=800)
    args = parser.parse_args()
    pairs, candidates = np.load(args.pairs), np.load(args.candidates)
    lines = Path(args.texts).read_bytes().splitlines()
    lengths = np.array([list(map(len, json.loads(lines[row])["responses"])) for row in candidates["row"]])
    features, phi = (torch.from_numpy(data["features"]).float() for data in (candidates, pairs))
    z = (phi[pairs["chosen"]] - phi[pairs["rejected"]])[~np.isin(pairs["prompt"], candidates["prompt"])]

    def fit(rows: np.ndarray) -> DualActiveLearner:
        learner = DualActiveLearner(z)
        learner.update(rows, np.zeros(len(rows)), np.ones(len(rows)))
        return learner

    judge, head = ranks(candidates["scores"]), ranks((features @ fit(np.arange(len(z))).theta).numpy())
    prompts = np.arange(len(features))
    by_size, by_level = [], []
    for seed in seeds_of(args):
        rng = np.random.default_rng(seed)
        posterior = fit(rng.choice(len(z), args.labels, replace=False)).posterior
        order = rng.permuted(np.tile(np.arange(features.shape[1]), (len(prompts), 1)), axis=1)
        for size in SIZES:
            shown = order[:, :size]
            picks = [
                best_of_n(features[prompts[:, None], shown], posterior, g).numpy() for g in (0, DEFAULT_PESSIMISM)
            ]
            picks += [np.zeros(len(prompts), int), lengths[prompts[:, None], shown].argmax(1)]
            by_size.append([judge[prompts, shown[prompts, pick]].mean() for pick in picks])
        for scope in ("response", "policy"):
            picks = [best_of_n(features, posterior, level, scope).numpy() for level in LEVELS]
            by_level += [[table[prompts, pick].mean() for pick in picks] for table in (judge, head)]
    sized = np.reshape(by_size, (args.seeds, len(SIZES), -1))
    names = ["greedy", f"pessimism {DEFAULT_PESSIMISM}", "random", "longest"]
    rows = [[name, *(with_error(runs, 1) for runs in sized[:, :, place].T)] for place, name in enumerate(names)]
    print_markdown(["the judge's rank at n", *SIZES], rows)
    names = [f"{scope} scope, by {by}" for scope in ("response", "policy") for by in ("the judge", "the full head")]
    levelled = np.reshape(by_level, (args.seeds, len(names), -1)).transpose(1, 2, 0)
    rows = [
        [name, f"{runs[0].mean():.1f}", *(with_error(other - runs[0], 1, "+") for other in runs[1:])]
        for name, runs in zip(names, levelled, strict=True)
    ]
    print_markdown(["n = 16: rank at 0, and change at pessimism", *LEVELS], rows)


if __name__ == "__main__":
    main()
