"""A head that a real judge teaches by ordering groups of eight, against one that it teaches by pairs.

The judge's answers are replayed from its stored scores of single responses. The text that it reads is counted in the
characters of the requests that an `openai` judge would send: one for a group, and both orders for a pair. The figure
is the head's agreement with that judge on a held-out quarter of the prompts.
"""

import tempfile
from collections import defaultdict
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dal_trl import OpenAIJudge, Responses, Teacher
from dal_trl.data.pair_pool import PairPool
from dal_trl.data.records import Pair, Record, digest
from dal_trl.data.shapes.pairs import read_pairs
from dal_trl.labelling.run import Run
from dal_trl.labelling.settings import RunSettings
from recipes.benchmarks.common import parser_for, print_markdown, seeds_of, with_error

GROUP_SIZE = 8
# Pairs are given the same text as groups, and this many times as much.
MORE_TEXT = 4


@dataclass(frozen=True)
class Prompt:
    """`features` [n, d] and the judge's `scores` [n] are in the order of the record's responses."""

    record: Record
    features: np.ndarray
    scores: np.ndarray


def prompts_in(folder: Path, name: str, judge: str) -> list[Prompt]:
    stored = np.load(folder / f"{name}_gemma.npz")
    states = stored["middle"].astype(np.float32)
    rated = np.load(folder / f"{name}_scores.npz")
    scores = rated["scores"][:, :, np.char.startswith(rated["names"], f"{judge}/")].sum(2)
    by_prompt: dict[str, dict[str, Any]] = defaultdict(dict)
    records = read_pairs(next(folder.glob(f"{name}_votes.jsonl*"))).records
    for record, a, b, own in zip(records, stored["a"], stored["b"], scores, strict=True):
        for text, row, score in zip(record.sides, (a, b), own, strict=True):
            by_prompt[record.pair.prompt][digest(text)] = text, states[row], score

    prompts = []
    for prompt, responses in by_prompt.items():
        keys = sorted(responses)
        texts, features, own = zip(*(responses[key] for key in keys), strict=True)
        record = Record(Pair(digest(prompt), prompt, "", ""), responses=dict(zip(keys, texts, strict=True)))
        prompts.append(Prompt(record, np.stack(features), np.array(own)))
    return prompts


def taught(prompts: list[Prompt], group_size: int, strategy: str, questions: int, seed: int) -> tuple[np.ndarray, int]:
    """The head, and the characters that the judge has read."""
    score_of = {
        (one.record.pair.prompt, text): score
        for one in prompts
        for text, score in zip(one.record.sides, one.scores, strict=True)
    }
    as_sent = OpenAIJudge("judge", "any", group_size=group_size)
    characters = 0

    def ask(asked: list[Any]) -> list[Any]:
        nonlocal characters
        characters += sum(len(text) for question in asked for text in as_sent.requests_about(question))
        if group_size > 2:
            return [[score_of[group.prompt, text] for text in group.responses] for group in asked]
        leads = [score_of[pair.prompt, pair.response_b] - score_of[pair.prompt, pair.response_a] for pair in asked]
        return [(1 + np.sign(lead)) / 2 for lead in leads]

    pool = PairPool(one.record for one in prompts)
    features = np.concatenate([one.features for one in prompts])
    teacher = Teacher("judge", ask, rationality=1.0, group_size=group_size)
    with tempfile.TemporaryDirectory() as folder:
        settings = RunSettings(folder, questions, strategy=strategy, random_share=0.0, seed=seed, disable_tqdm=True)
        with closing(Run(settings, pool, [teacher])) as run:
            run.open()
            run.start(Responses(features, pool.sizes), feature_scale=features.std(0))
            run.advance()
            return run.learner.theta.numpy(), characters


def agreement(head: np.ndarray, prompts: list[Prompt]) -> float:
    """In per cent, over the pairs that the judge does not tie."""
    signs = []
    for one in prompts:
        rewards = one.features @ head
        by_judge = np.sign(one.scores[:, None] - one.scores)
        signs.append((np.sign(rewards[:, None] - rewards) * by_judge)[by_judge != 0])
    return 50 + 50 * float(np.concatenate(signs).mean())


def compared(prompts: list[Prompt], groups: int, seed: int) -> dict[str, float]:
    order = np.random.default_rng(seed).permutation(len(prompts))
    held_out = [prompts[place] for place in order[: len(prompts) // 4]]
    pool = [prompts[place] for place in order[len(prompts) // 4 :]]
    head, characters = taught(pool, GROUP_SIZE, "dual", groups, seed)
    found = {"chosen": agreement(head, held_out)}
    found["random"] = agreement(taught(pool, GROUP_SIZE, "random", groups, seed)[0], held_out)

    _, for_as_many_pairs = taught(pool, 2, "dual", groups, seed)
    pairs = groups * characters / for_as_many_pairs
    for name, times in (("same", 1), ("more", MORE_TEXT)):
        pair_head, read = taught(pool, 2, "dual", round(times * pairs), seed)
        found |= {name: agreement(pair_head, held_out), f"{name} text": read / characters}
    return found


def main() -> None:
    parser = parser_for(__doc__, seeds=12)
    parser.add_argument("data", type=Path, help="The scoreboard's folder.")
    parser.add_argument("--name", default="summeval")
    parser.add_argument("--judge", default="gpt-4o")
    parser.add_argument("--groups", type=int, nargs="+", default=[10, 20, 40])
    args = parser.parse_args()
    prompts = prompts_in(args.data, args.name, args.judge)
    rows = []
    for groups in args.groups:
        runs = [compared(prompts, groups, seed) for seed in seeds_of(args)]
        found = {name: np.array([run[name] for run in runs]) for name in runs[0]}
        leads = [with_error(found["chosen"] - found[name], 1, "+") for name in ("random", "same", "more")]
        text = f"{found['same text'].mean():.1f} and {found['more text'].mean():.1f}"
        rows.append([groups, with_error(found["chosen"], 1), f"{found['chosen'].min():.1f}", *leads, text])
    header = ["groups", "agreement", "worst seed", "over random groups", "over pairs of the same text"]
    print_markdown([*header, f"over pairs of {MORE_TEXT} times the text", "the pairs' text, as read"], rows)


if __name__ == "__main__":
    main()
