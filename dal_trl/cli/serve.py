"""`dal-trl serve RUN`."""

import logging
import os
import signal
import socket
from pathlib import Path

from dal_trl._lazy import import_extra
from dal_trl.cli.rewards import load_reward, reward_parser
from dal_trl.cli.serve_teachers import Learning, add_teacher_flags, has_teachers
from dal_trl.errors import InputError
from dal_trl.policy.remote import TOKEN_VARIABLE
from dal_trl.serving import verl_reward
from dal_trl.serving.batcher import Limits

logger = logging.getLogger(__name__)

LIMITS = {
    "max_body": "Bytes in a request.",
    "max_queue": "Samples held at once; past it the answer is 429, but a trainer's samples wait.",
    "max_batch": "Samples in one pass.",
    "max_length": "Tokens in a text; a trainer's are cut to it. By default the model's positions, up to 32768.",
    "group_size": "With --teachers: the trainer's samples for each prompt, which are all scored by one head.",
}


def run(argv: list[str]) -> None:
    parser = reward_parser("serve")
    parser.add_argument("--host", default="127.0.0.1", help="The address to listen on.")
    parser.add_argument("--port", type=int, default=5000, help="The port to listen on. 0 takes a free one.")
    parser.add_argument("--policy", help="The policy's name or folder, whose tokenizer says what its markup is.")
    parser.add_argument(
        "--token_env", help=f"The variable with a token to require. By default {TOKEN_VARIABLE}, if set."
    )
    for name, meaning in LIMITS.items():
        parser.add_argument(f"--{name}", type=int, default=getattr(Limits, name), help=meaning)
    add_teacher_flags(parser)
    args = parser.read(argv)
    limits, token = (
        Limits(**{name: getattr(args, name) for name in LIMITS}),
        os.environ.get(args.token_env or TOKEN_VARIABLE),
    )
    if any(limit is not None and limit < 1 for limit in vars(limits).values()):
        raise InputError("The --max_ limits and --group_size must be 1 or more.")
    if args.token_env and not token:
        raise InputError(f"The variable {args.token_env} is not set. Put the token in it, or leave out --token_env.")
    import_extra("fastapi", "serve", "Serving")
    uvicorn = import_extra("uvicorn", "serve", "Serving")
    from dal_trl.models.causal import load_policy_tokenizer
    from dal_trl.serving.app import make_app

    learning = Learning(args) if has_teachers(args) else None
    reward = learning.reward.frozen if learning else load_reward(args, progress=False)
    app = make_app(reward, limits, token, args.policy and load_policy_tokenizer(args.policy), learning)
    try:
        family = socket.AF_INET6 if ":" in args.host else socket.AF_INET
        listener = socket.create_server((args.host, args.port), family=family, backlog=2048)
    except (OSError, OverflowError) as error:
        raise InputError(
            f"Cannot listen on {args.host} port {args.port} ({error}). Give another --port or --host."
        ) from error
    if not token and args.host not in ("127.0.0.1", "localhost", "::1"):
        logger.warning(
            "Anyone who can reach %s can use this server. Set %s to require a token.", args.host, TOKEN_VARIABLE
        )
    print(f"Serving on http://{args.host}:{listener.getsockname()[1]}", flush=True)
    logger.info("OpenRLHF posts to /get_reward. verl loads %s.", Path(verl_reward.__file__))
    # Uvicorn finishes what it holds and then raises the signal again; being told to stop is no failure.
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, lambda *_: None)

    class Server(uvicorn.Server):  # type: ignore[name-defined]
        def handle_exit(self, *arguments: object) -> None:
            if learning:
                learning.reward.stop_buying()
            super().handle_exit(*arguments)

    Server(uvicorn.Config(app, access_log=False, log_level="warning")).run([listener])
    if learning:
        learning.reward.save_model()
