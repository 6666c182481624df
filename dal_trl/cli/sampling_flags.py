"""How a policy is sampled, for the commands that do so."""

import argparse
from typing import Any

from dal_trl.cli.model_flags import truth
from dal_trl.errors import InputError


def add_sampling_flags(parser: argparse.ArgumentParser, one_each: bool = False) -> None:
    group = parser.add_argument_group("sampling the policy")
    if one_each:
        group.add_argument("--batch_size", type=int, default=16, help="How many prompts are sampled at once.")
    else:
        group.add_argument("--n", type=int, default=8, help="How many responses each prompt gets.")
    group.add_argument("--max_new_tokens", type=int, default=128, help="The most tokens in a response.")
    group.add_argument("--temperature", type=float, default=1.0, help="The policy's own settings are not used.")
    group.add_argument("--top_k", type=int, default=0, help="Sample from this many likeliest tokens. 0 is no limit.")
    group.add_argument(
        "--top_p", type=float, default=1.0, help="Sample from this much of the probability. 1 is no limit."
    )
    group.add_argument("--seed", type=int, default=0, help="The random seed.")
    group.add_argument(
        "--chat",
        nargs="?",
        const=True,
        type=truth,
        help="Whether a prompt that is a string is a user's turn. By default, if the policy has a chat template.",
    )


def sampling_settings(args: argparse.Namespace) -> dict[str, Any]:
    if args.temperature <= 0 or args.max_new_tokens < 1 or args.top_k < 0 or not 0 < args.top_p <= 1:
        raise InputError("--temperature, --max_new_tokens and --top_p must be above 0, and --top_k 0 or more.")
    return {name: getattr(args, name) for name in ("max_new_tokens", "temperature", "top_k", "top_p", "chat")}
