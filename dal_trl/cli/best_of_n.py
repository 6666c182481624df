"""`dal-trl best-of-n RUN FILE`."""

import logging
from collections.abc import Iterator
from typing import Any

from dal_trl.cli.common import write_lines
from dal_trl.cli.rewards import load_reward, reward_parser
from dal_trl.cli.sampling_flags import add_sampling_flags, sampling_settings
from dal_trl.data.shapes.candidates import Candidates, columns_of, read_candidates
from dal_trl.data.shapes.sides import as_messages

logger = logging.getLogger(__name__)


def run(argv: list[str]) -> None:
    parser = reward_parser("best-of-n", "`prompt` with a list of `responses`; with --policy, prompts alone.")
    parser.add_argument(
        "--scope",
        choices=["response", "policy"],
        default="response",
        help="Bound each response alone, or the mean reward of all the choices.",
    )
    parser.add_argument(
        "--format",
        choices=["jsonl", "sft", "dpo"],
        default="jsonl",
        help="sft and dpo write datasets for TRL's trainers of those names.",
    )
    parser.add_argument("--policy", help="A causal LM that generates the candidates.")
    add_sampling_flags(parser)
    args = parser.read(argv)
    sampling = sampling_settings(args)
    rows = read_candidates(args.source, args.options, prompts_only=bool(args.policy))
    reward = load_reward(args)
    if args.policy:
        from transformers import set_seed

        from dal_trl.policy.generation import BestOfNPolicy

        set_seed(args.seed)
        policy = BestOfNPolicy(args.policy, reward, args.n, **sampling)
        generated = policy.candidates([row.prompt for row in rows], templates=[row.template for row in rows])
        rows = [row.answered_by(responses) for row, responses in zip(rows, generated, strict=True)]
    write_lines(_choices(rows, reward, args.scope, args.format), args.output)


def _choices(rows: list[Candidates], reward: Any, scope: str, format_: str) -> Iterator[dict[str, Any]]:
    from dal_trl.design.policies.pessimism import best_of_n

    posterior = reward.posterior
    owners, flat = [row for row in rows for _ in row.responses], [one for row in rows for one in row.responses]
    prompts, templates = [row.prompt for row in owners], [row.template for row in owners]
    features = reward.features(prompts, flat, templates=templates, columns=columns_of(rows))
    features = list(features.split([len(row.responses) for row in rows]))
    choices = best_of_n(features, posterior, reward.pessimism, scope).tolist()
    for number, (row, block, best) in enumerate(zip(rows, features, choices, strict=True)):
        mean, std = posterior.mean(block), posterior.std(block - block.mean(0))
        lower = mean - reward.pessimism * std
        texts = row.responses if isinstance(row.prompt, str) else [as_messages(r, "assistant") for r in row.responses]
        others = [index for index in lower.argsort().tolist() if texts[index] != texts[best]]
        if format_ == "sft":
            yield {"prompt": row.prompt, "completion": texts[best], **row.template}
        elif format_ == "jsonl":
            figures = {"mean": float(mean[best]), "std": float(std[best]), "lower": float(lower[best])}
            yield {
                "row": number,
                "id": row.id,
                "index": best,
                "prompt": row.prompt,
                "completion": texts[best],
                **figures,
            }
        elif others:
            yield {"prompt": row.prompt, "chosen": texts[best], "rejected": texts[others[0]], **row.template}
        else:
            logger.warning("Row %d is left out: a preference needs two different candidates.", number)
