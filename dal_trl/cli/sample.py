"""`dal-trl sample PROMPTS --policy MODEL --pool FILE`."""

import json
import math
from pathlib import Path
from typing import Any

from dal_trl._files import replacing
from dal_trl.cli.common import Parser
from dal_trl.cli.model_flags import add_loading_flags, loading_settings
from dal_trl.data.formats.decoding import text_chunks
from dal_trl.data.records import digest
from dal_trl.data.shapes.candidates import read_candidates
from dal_trl.errors import InputError


def run(argv: list[str]) -> None:
    parser = Parser("sample", reads_file=True)
    parser.add_argument("file", help="Prompts; the pool itself will do.")
    parser.add_argument("--policy", help="A causal LM's name or folder.")
    parser.add_argument("--pool", help="JSON Lines that the rows of `prompt` and `responses` are added to.")
    parser.add_argument("--n", type=int, default=8)
    parser.add_argument("--max_new_tokens", type=int, default=128)
    parser.add_argument("--temperature", type=float, default=1.0)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--run", help="With a run, only the prompts where its reward is least sure are kept.")
    parser.add_argument("--keep", type=float, default=0.5, help="With --run: that share of the prompts.")
    add_loading_flags(parser)
    args = parser.read(argv)
    if not args.policy or not args.pool or Path(args.pool).suffix.lower() not in (".jsonl", ".ndjson"):
        raise InputError("Give --policy, and --pool with a name that ends in .jsonl.")
    if args.n < 2 or args.temperature <= 0 or args.max_new_tokens < 1 or not 0 < args.keep <= 1:
        raise InputError("--n must be 2 or more, --temperature and --max_new_tokens above 0, and --keep at most 1.")
    found = read_candidates(args.file, args.options, prompts_only=True)
    rows = list({digest([row.prompt, row.template]): row for row in found}.values())

    from transformers import set_seed

    from dal_trl._models import load_causal_lm
    from dal_trl.policy.generation import Sampler, least_sure
    from dal_trl.policy.reward import PessimisticReward

    reward = args.run and PessimisticReward.from_pretrained(args.run, **loading_settings(args))
    policy, tokenizer = load_causal_lm(args.policy, **loading_settings(args))
    set_seed(args.seed)
    prompts, templates = [row.prompt for row in rows], [row.template for row in rows]
    sampler = Sampler(policy, args.n, tokenizer, max_new_tokens=args.max_new_tokens, temperature=args.temperature)
    sampled = sampler.candidates(prompts, templates=templates)
    kept = list(range(len(rows)))
    if reward:
        kept = least_sure(reward, prompts, sampled, math.ceil(args.keep * len(rows)), templates=templates)
    categories = [{"category": row.category} if row.category else {} for row in rows]
    _append(
        Path(args.pool),
        [{"prompt": prompts[i], "responses": sampled[i], **categories[i], **templates[i]} for i in kept],
    )
    print(
        f"Added {args.n} responses for each of {len(kept)} prompts to {args.pool}. Train on it with a larger budget."
    )


def _append(pool: Path, rows: list[dict[str, Any]]) -> None:
    """Through a copy, so that a crash never leaves half a line."""
    with replacing(pool) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        last = "\n"
        for chunk in filter(None, text_chunks(pool)) if pool.exists() else []:
            file.write(last := chunk)
        file.write("" if last.endswith("\n") else "\n")
        file.writelines(json.dumps(row) + "\n" for row in rows)
