"""verl's `reward.custom_reward_function.path`: it asks `dal-trl serve`, and needs only the standard library.

The address is `$DAL_TRL_REWARD_URL` or `reward_kwargs.url`, and any token is `$DAL_TRL_SERVE_TOKEN`.
"""

import json
import os
import time
import urllib.error
import urllib.request
from typing import Any

DEFAULT_URL = "http://127.0.0.1:5000"
PROMPT_KEYS = ("prompt", "raw_prompt", "question")
# A row whose `extra_info` has one of these as its `split` is scored, and not learned from.
EVALUATION_SPLITS = ("test", "val", "valid", "validation", "eval", "dev")
ATTEMPTS, LONGEST_WAIT = 6, 3600


def compute_score(
    data_source: Any, solution_str: str, ground_truth: Any, extra_info: Any = None, url: str | None = None, **_: Any
) -> dict[str, float]:
    """`score` is the lower bound; verl logs the other keys. The prompt, text or turns, travels in `extra_info`."""
    extra = dict(extra_info or {})
    prompt = next((extra[key] for key in PROMPT_KEYS if extra.get(key) is not None), None)
    if prompt is None:
        raise ValueError("verl does not pass the prompt. Put it in each row's `extra_info`, under `prompt`.")
    columns = {
        name: [value] for name, value in (extra | {"ground_truth": ground_truth}).items() if name not in PROMPT_KEYS
    }
    body = {"prompts": [prompt], "completions": [solution_str], "columns": columns, "rollout": True}
    body["evaluation"] = extra.get("split") in EVALUATION_SPLITS
    body |= {name: extra[name] for name in ("tools", "chat_template_kwargs") if extra.get(name) is not None}
    found = _post(f"{(url or os.environ.get('DAL_TRL_REWARD_URL') or DEFAULT_URL).rstrip('/')}/rewards", body)
    return {"score": found["lower"][0], "reward_mean": found["mean"][0], "reward_std": found["std"][0]}


def _plain(value: Any) -> Any:
    """Rows from Parquet hold numpy arrays."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _post(url: str, body: dict[str, Any]) -> dict[str, list[float]]:
    token = os.environ.get("DAL_TRL_SERVE_TOKEN")
    headers = {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {token}"} if token else {})
    request = urllib.request.Request(url, json.dumps(body, default=_plain).encode(), headers)
    for attempt in range(ATTEMPTS):
        time.sleep(attempt)
        try:
            with urllib.request.urlopen(request, timeout=LONGEST_WAIT) as response:
                return json.load(response)
        except urllib.error.HTTPError as error:
            cause = f"{error.code} {error.read().decode(errors='replace')[:300]}"
            if error.code != 429 and error.code < 500:
                break
        except OSError as error:
            cause = str(error)
    raise RuntimeError(f"The reward server at {url} gave no score: {cause}")
