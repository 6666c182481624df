"""`dal-trl serve` on loopback, called through OpenRLHF's and verl's own code, against `PessimisticReward`.

Their clients need no GPU, but their other dependencies do, so put them in a folder of their own:

    pip install --no-deps --ignore-requires-python --target frameworks openrlhf==0.11.2 verl==0.9.1
    pip install --target frameworks aiohttp hydra-core
    python -m recipes.checks.frameworks RUN frameworks
"""

import asyncio
import os
import secrets
import subprocess
import sys
import types
from pathlib import Path

import numpy as np

from dal_trl import PessimisticReward
from dal_trl.serving import verl_reward
from recipes.benchmarks.common import parser_for

PROMPT, RESPONSES = [{"role": "user", "content": "Name a fruit."}], ["A pear.", "A chair.", "I would rather not."]
CHATML = f"<|im_start|>user\n{PROMPT[0]['content']}<|im_end|>\n<|im_start|>assistant\n"


def without_initialisers(folder: Path, *packages: str) -> None:
    """These packages' `__init__` files import Ray and the trainers."""
    for name in packages:
        sys.modules[name] = package = types.ModuleType(name)
        package.__path__ = [str(folder.joinpath(*name.split(".")))]


def through_openrlhf(url: str) -> list[float]:
    from openrlhf.utils.agent import SingleTurnAgentExecutor

    async def rollouts() -> list[list[dict]]:
        fetch = SingleTurnAgentExecutor([f"{url}/get_reward"])._fetch_rewards_via_http
        return await asyncio.gather(*(fetch([f"{CHATML}{text}<|im_end|>"], [CHATML], [None]) for text in RESPONSES))

    return [reply["rewards"][0] for (reply,) in asyncio.run(rollouts())]


def through_verl(url: str) -> list[float]:
    """The key that the docs give, through verl's own config and its own choice of reward function."""
    from hydra import compose, initialize_config_dir

    sys.modules["verl"].DataProto = object  # only a name in annotations there, and it would import Ray
    from verl.trainer.ppo.reward import get_custom_reward_fn

    with initialize_config_dir(
        str(Path(sys.modules["verl"].__path__[0], "trainer", "config").resolve()), version_base=None
    ):
        compute_score, bare = (
            get_custom_reward_fn(
                compose("ppo_trainer", [f"{prefix}custom_reward_function.path={verl_reward.__file__}"])
            )
            for prefix in ("reward.", "")
        )
    assert bare is None, "verl now reads the bare key too, so the docs' warning is out of date"
    given = {"data_source": "check", "ground_truth": None, "extra_info": {"prompt": PROMPT}, "url": url}
    return [compute_score(solution_str=text, **given)["score"] for text in RESPONSES]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("run")
    parser.add_argument("frameworks", type=Path)
    args = parser.parse_args()
    sys.path.append(str(args.frameworks))
    without_initialisers(args.frameworks, "openrlhf", "openrlhf.utils", "verl", "verl.utils", "verl.trainer")
    expected = PessimisticReward.from_pretrained(args.run).rewards([PROMPT] * len(RESPONSES), RESPONSES).lower.numpy()
    os.environ["DAL_TRL_SERVE_TOKEN"] = token = secrets.token_hex(8)
    command = [sys.executable, "-m", "dal_trl", "serve", args.run, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            url = server.stdout.readline().split()[-1]
            found = {"OpenRLHF": through_openrlhf(url.replace("//", f"//x:{token}@")), "verl": through_verl(url)}
        finally:
            server.terminate()
    print({"in process": expected.tolist(), **found})
    sys.exit(not all(np.allclose(scores, expected, atol=0.1 * expected.std()) for scores in found.values()))


if __name__ == "__main__":
    main()
