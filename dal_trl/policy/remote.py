"""A reward function that asks `dal-trl serve`."""

import http.client
import json
import logging
import os
import time
import urllib.error
import urllib.request
from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import Any

from dal_trl.errors import DalError, InputError
from dal_trl.policy.trainer_call import TrainerCall

logger = logging.getLogger(__name__)

TOKEN_VARIABLE = "DAL_TRL_SERVE_TOKEN"
# A batch is sent in requests of about this many bytes, which is half of the server's default limit.
BYTES_A_REQUEST = 2_000_000
FIRST_PAUSE = 0.25
LONGEST_PAUSE = 10.0
# The server may wait for a judge, so a reply gets this many seconds.
LONGEST_REPLY = 3600


class RemoteReward:
    """It holds no model and can be pickled. The dataset's columns are sent too, where JSON can hold them.

    Args:
        url: the server's address.
        patience: for how many seconds a server that is down or restarting is tried again.
        token_env: the environment variable that holds the server's token, if it wants one.
        name: what the trainer logs it under.
        group_size: the samples for each prompt, for a trainer that does not say, as `AsyncGRPOTrainer` does not.
            It is needed only where the prompts of one group differ.
    """

    def __init__(
        self,
        url: str,
        patience: float = 600.0,
        token_env: str = TOKEN_VARIABLE,
        name: str = "remote_reward",
        group_size: int | None = None,
    ) -> None:
        if not isinstance(url, str) or not url.startswith(("http://", "https://")):
            raise InputError(
                f"RemoteReward needs the address that `dal-trl serve` prints, with its http://; got {url!r}."
            )
        if group_size is not None and (not isinstance(group_size, int) or group_size < 1):
            raise InputError(f"`group_size` must be the trainer's `num_generations`, such as 8; got {group_size!r}.")
        self.url = url.rstrip("/").removesuffix("/rewards")
        self.patience = patience
        self.token_env = token_env
        self.group_size = group_size
        self.__name__ = name

    def __call__(self, prompts: Sequence[Any], completions: Sequence[Any], **kwargs: Any) -> list[float]:
        call = TrainerCall.of(kwargs)
        columns = _columns_in(kwargs, len(prompts))
        size = call.group_size or self.group_size
        fits_groups = size is not None and len(prompts) % size == 0
        splits_groups = size is not None and not fits_groups and call.processes > 1
        settings: dict[str, Any] = {
            "rollout": True,
            "evaluation": call.is_evaluation,
            "whole_groups": not splits_groups,
        }
        if fits_groups:
            settings["group_size"] = size

        found: dict[str, list[float]] = {"mean": [], "std": [], "lower": []}
        figures: dict[str, float] = {}
        for rows in _in_requests(prompts, completions, columns, settings.get("group_size")):
            body = {"prompts": list(prompts[rows]), "completions": list(completions[rows])}
            reply = self._post(body | settings | {"columns": {name: values[rows] for name, values in columns.items()}})
            for name, values in found.items():
                values += reply[name]
            figures = reply.get("figures", {})
        if prompts and (log_metric := kwargs.get("log_metric")):
            for name, value in ({"mean": fmean(found["mean"]), "std": fmean(found["std"])} | figures).items():
                log_metric(f"{self.__name__}/{name}", value)
        return found["lower"]

    def _post(self, body: dict[str, Any]) -> dict[str, Any]:
        headers = {"Content-Type": "application/json"}
        if token := os.environ.get(self.token_env):
            headers["Authorization"] = f"Bearer {token}"
        request = urllib.request.Request(f"{self.url}/rewards", json.dumps(body).encode(), headers)
        first_failure = None
        pause = FIRST_PAUSE
        while True:
            try:
                with urllib.request.urlopen(request, timeout=LONGEST_REPLY) as response:
                    return json.load(response)
            except urllib.error.HTTPError as error:
                cause = f"{error.code} {error.read().decode(errors='replace')[:300]}"
                if error.code != 429 and error.code < 500:
                    raise DalError(f"The reward server at {self.url} refused a batch: {cause}") from None
            except (OSError, http.client.HTTPException, ValueError) as error:
                cause = str(error)
            if first_failure is None:
                first_failure = time.monotonic()
                logger.warning(
                    "The reward server at %s does not answer (%s). It is being tried again.", self.url, cause
                )
            if time.monotonic() - first_failure >= self.patience:
                raise DalError(
                    f"The reward server at {self.url} has not answered for {self.patience:g} s ({cause}). Start "
                    "`dal-trl serve` again, and resume from the policy's checkpoint."
                )
            time.sleep(pause)
            pause = min(2 * pause, LONGEST_PAUSE)


def _columns_in(given: dict[str, Any], count: int) -> dict[str, list[Any]]:
    columns = {}
    for name, values in given.items():
        if isinstance(values, list) and len(values) == count:
            try:
                json.dumps(values)
            except (TypeError, ValueError):
                continue
            columns[name] = values
    return columns


def _in_requests(
    prompts: Sequence[Any], completions: Sequence[Any], columns: dict[str, list[Any]], size: int | None
) -> Iterator[slice]:
    """A request ends only where a group does."""
    start = 0
    length = 0
    for place, prompt in enumerate(prompts):
        is_between_groups = place % size == 0 if size else prompt != prompts[place - 1]
        if length >= BYTES_A_REQUEST and is_between_groups:
            yield slice(start, place)
            start = place
            length = 0
        length += len(json.dumps([prompt, completions[place], *(values[place] for values in columns.values())]))
    if start < len(prompts):
        yield slice(start, len(prompts))
