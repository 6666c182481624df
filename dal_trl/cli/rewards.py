"""What the commands that open a run's reward share."""

import argparse
from typing import Any

from dal_trl.cli.common import Parser
from dal_trl.cli.model_flags import add_loading_flags, loading_settings
from dal_trl.report.standing import warn_if_out_of_date


def reward_parser(command: str, file_help: str | None = None) -> Parser:
    parser = Parser(command, reads_file=bool(file_help))
    parser.add_argument("run", help="Its folder, or its name on the hub.")
    if file_help:
        parser.add_data(file_help)
        parser.add_argument("--output", help="A file to write instead of stdout.")
    parser.add_argument("--pessimism", type=_pessimism, help="Standard deviations, or `paper` for the paper's radius.")
    for constant, default in (("c1", 1.0), ("c2", 1.0), ("delta", 0.05)):
        parser.add_argument(f"--{constant}", type=float, default=default, help="For --pessimism paper.")
    parser.add_argument("--length_weight", type=float, default=1.0, help="The share of the length term that is kept.")
    parser.add_argument("--signals", help="A YAML file with the run's signals that cannot be rebuilt from it.")
    add_loading_flags(parser)
    return parser


def load_reward(args: argparse.Namespace, progress: bool = True) -> Any:
    from dal_trl.policy.reward import PessimisticReward

    warn_if_out_of_date(args.run)
    given = {} if args.pessimism is None else {"pessimism": args.pessimism}
    reward = PessimisticReward.from_pretrained(
        args.run,
        c1=args.c1,
        c2=args.c2,
        delta=args.delta,
        length_weight=args.length_weight,
        signals=args.signals,
        **given,
        **loading_settings(args),
    )
    reward.embedder.progress = progress
    return reward


def _pessimism(text: str) -> float | str:
    return text if text == "paper" else float(text)
