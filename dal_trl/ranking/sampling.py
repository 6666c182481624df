"""Policies that are given as models. Their responses are kept in the run, so that each is sampled once."""

import gc
import json
import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dal_trl._files import PathLike, write_json_lines
from dal_trl.data.records import Text, digest
from dal_trl.data.shapes.policy_rows import PolicyResponse, Prompt
from dal_trl.errors import InputError

logger = logging.getLogger(__name__)

RESPONSES_FILE = "responses.jsonl"
DEFAULT_BATCH_SIZE = 16
MODEL_FILES = ("config.json", "adapter_config.json")
WEIGHT_SUFFIXES = (".safetensors", ".bin")

Policies = Sequence[PathLike] | Mapping[str, PathLike]


@dataclass(frozen=True)
class Sampling:
    """`generation` goes to `generate`, and `loading` to `from_pretrained`.

    Under a trainer's own limit on tokens `cuts_are_expected`, and are not logged.
    """

    seed: int = 0
    batch_size: int = DEFAULT_BATCH_SIZE
    generation: Mapping[str, Any] = field(default_factory=dict)
    loading: Mapping[str, Any] = field(default_factory=dict)
    cuts_are_expected: bool = False


class ResponseFile:
    """Rows of `policy`, `prompt` and `completion`, as a ranking reads them, and what each was `sampled_from`."""

    def __init__(self, run: PathLike) -> None:
        self.path = Path(run, RESPONSES_FILE)
        self._rows: list[dict[str, Any]] = []
        if not self.path.is_file():
            return
        try:
            with self.path.open(encoding="utf-8-sig") as file:
                self._rows = [json.loads(line) for line in file if line.strip()]
            is_ours = all(row.keys() >= {"policy", "prompt", "completion", "sampled_from"} for row in self._rows)
        except (ValueError, AttributeError):
            is_ours = False
        if not is_ours:
            raise InputError(f"{self.path} was not written by dal-trl, and would be overwritten. Move it elsewhere.")

    @property
    def policies(self) -> list[str]:
        return list(dict.fromkeys(row["policy"] for row in self._rows))

    def responses(self, policy: str, prompts: Sequence[Prompt], source: str | None = None) -> list[PolicyResponse]:
        """Those that it has to these prompts. With a `source`, only those that were sampled from that."""
        rows = [row for row in self._rows if row["policy"] == policy and source in (None, row["sampled_from"])]
        known = {_prompt_key(row): row["completion"] for row in rows}
        return [PolicyResponse(policy, prompt, known[prompt.key]) for prompt in prompts if prompt.key in known]

    def put(self, policy: str, source: str, responses: Sequence[PolicyResponse]) -> None:
        """They join that policy's rows from the same source, and take the place of its others."""
        new = {response.prompt.key for response in responses}
        self._rows = [
            row
            for row in self._rows
            if row["policy"] != policy or (row["sampled_from"] == source and _prompt_key(row) not in new)
        ]
        for response in responses:
            prompt = response.prompt
            own = {"prompt": prompt.text, "completion": response.completion, "policy": policy, "sampled_from": source}
            self._rows.append(prompt.columns | prompt.template | own)
        write_json_lines(self.path, self._rows)

    def keep_only(self, policies: Sequence[str]) -> None:
        self._rows = [row for row in self._rows if row["policy"] in policies]


def models_by_name(policies: Policies) -> dict[str, str]:
    """A trainer's folder stands for its checkpoints, and for the final model if one is saved there."""
    if isinstance(policies, Mapping):
        return {str(name): str(model) for name, model in policies.items()}
    given = [policies] if isinstance(policies, str | Path) else policies
    trainers = [Path(one) for one in given if _checkpoints(Path(one))]
    found = {}
    for one in given:
        folder = Path(one)
        for checkpoint in _checkpoints(folder):
            found[checkpoint.name if len(trainers) == 1 else checkpoint.as_posix()] = str(checkpoint)
        if folder not in trainers or any((folder / name).is_file() for name in MODEL_FILES):
            found[str(one)] = str(one)
    return found


def sampled_responses(
    name: str, model: str, prompts: Sequence[Prompt], stored: ResponseFile, sampling: Sampling
) -> list[PolicyResponse]:
    """From the file, as far as it has them from these weights and settings."""
    source = digest([_weights(model), sampling.seed, sampling.generation, sampling.loading.get("revision")])
    known = {response.prompt.key for response in stored.responses(name, prompts, source)}
    if missing := [prompt for prompt in prompts if prompt.key not in known]:
        from dal_trl.models.causal import load_causal_lm

        logger.info("Sampling %s on %d prompts.", name, len(missing))
        stored.put(name, source, responses_of(name, *load_causal_lm(model, **sampling.loading), missing, sampling))
        gc.collect()  # the next model may need the room
    return stored.responses(name, prompts, source)


def responses_of(
    name: str, model: Any, tokenizer: Any, prompts: Sequence[Prompt], sampling: Sampling
) -> list[PolicyResponse]:
    """One for each prompt that the model can take."""
    from dal_trl.policy.generation import Sampler

    sampler = Sampler(model, 1, tokenizer, **sampling.generation)
    fitting = [prompt for prompt in prompts if sampler.fits(prompt.text, prompt.template)]
    if len(fitting) < len(prompts):
        logger.warning("%d prompts are empty or too long for %s, and are left out.", len(prompts) - len(fitting), name)
    texts: list[Text] = [prompt.text for prompt in fitting]
    completions = sampler.one_each(texts, [prompt.template for prompt in fitting], sampling.batch_size, sampling.seed)
    if sampler.cut_short and not sampling.cuts_are_expected:
        logger.info(
            "%d responses of %s were cut short. Raise `max_new_tokens` to let them end.", sampler.cut_short, name
        )
    return [PolicyResponse(name, *one) for one in zip(fitting, completions, strict=True)]


def _prompt_key(row: Mapping[str, Any]) -> str:
    return Prompt(row["prompt"], {name: row[name] for name in ("tools", "chat_template_kwargs") if name in row}).key


def _checkpoints(folder: Path) -> list[Path]:
    found = [path for path in folder.glob("checkpoint-*") if re.fullmatch(r"checkpoint-\d+", path.name)]
    return sorted(found, key=lambda path: int(path.name.partition("-")[2]))


def _weights(model: str) -> Any:
    """What changes when a folder gets other weights. A name on the hub stands for itself."""
    files = sorted(path for path in Path(model).glob("*") if path.suffix in WEIGHT_SUFFIXES)
    return [[path.name, path.stat().st_size, path.stat().st_mtime_ns] for path in files] or model
