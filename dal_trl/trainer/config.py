"""The settings that `ActiveRewardTrainer` adds to TRL's."""

import os
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any

import torch
from trl import RewardConfig

from dal_trl.design.arrays import check_choice
from dal_trl.errors import InputError, MissingExtraError
from dal_trl.features.pool_features import FEATURE_DTYPES
from dal_trl.labelling.settings import RunSettings, check_numbers
from dal_trl.models.readout import ReadoutChoice

TUNES = ("head", "lora", "full")


class Unset(str):
    """A default that can be told from the same value given."""


def _setting(default: Any, description: str) -> Any:
    return field(default=default, metadata={"help": description})


@dataclass
class ActiveRewardConfig(RewardConfig):
    """`RewardConfig`, with a budget and the rules for spending it. With no accelerator it runs in float32."""

    label_budget: int | None = _setting(None, "The most labels to buy. Passes and existing labels do not count.")
    cost_budget: float | None = _setting(None, "The most to spend, in the units of the teachers' `cost`.")
    query_size: int = _setting(50, "How many labels a round buys.")
    tune: str | None = _setting(
        None, "What is trained: head, lora or full. By default lora with a PEFT config, else head."
    )
    strategy: str = _setting(
        "dual", "How queries are chosen: dual, conversation, teacher, best_teacher, apo, linear or random."
    )
    criterion: str = _setting(
        "d_optimal", "What a query should reduce after the initial design: d_optimal or i_optimal."
    )
    batch: str = _setting("greedy", "greedy, where each pick accounts for the earlier ones, or the paper's top_k.")
    initial_design: int | None = _setting(None, "How many first labels are I-optimal. By default 4 d, at most 200.")
    focus: float | None = _setting(
        None, "Pick only among this share of the pairs, the closest. By default 0.06 while labels are few, else 1."
    )
    repeats: str = _setting("other_teacher", "Whether a pair may be asked again: other_teacher, never or always.")
    prior_precision: float | str | None = _setting("auto", "The precision of the head's Gaussian prior, or auto.")
    exact_selection: bool | None = _setting(None, "Select in float64, rebuilding H each round. Default: small pools.")
    num_categories: int | None = _setting(
        None, "k-means clusters for a pool with no `category`. By default 5 with several teachers, else 1."
    )
    start_from_head: bool | None = _setting(
        None, "Centre the prior on the model's head. By default, if it is trained."
    )
    max_pool_size: int = _setting(100_000, "How many rows of a stream are read.")
    replay_ratio: float = _setting(1.0, "lora and full: earlier labels replayed for each new one.")
    refresh_every: int | None = _setting(
        None, "lora and full: rounds between new features for the pool. By default, whenever the labels have doubled."
    )
    feature_cache: bool = _setting(True, "Keep the starting model's features on disk, for other runs too.")
    feature_cache_dir: str | None = _setting(None, "By default `features` in $DAL_TRL_CACHE or ~/.cache/dal-trl.")
    feature_dtype: str = _setting("float32", "How the pool's features are held: float32, float16 or bfloat16.")
    tokens_per_batch: int | None = _setting(None, "Tokens in one feature pass. By default 2,048 on CPU, else 16,384.")
    readout: str = _setting(
        Unset("last"), "last, as in TRL; or middle: half the layers, the response's mean, and length."
    )
    readout_layer: int | None = _setting(None, "How many layers are kept, in place of the read-out's own number.")
    pooling: str | None = _setting(None, "last or mean, in place of the read-out's own.")
    length_term: bool | None = _setting(None, "Whether length has a term of its own. By default with middle.")
    trusted: list[str] | None = _setting(None, "Names or patterns of teachers to trust, besides people.")
    wait: bool = _setting(False, "Wait for people's answers and run to the end of the budget, instead of stopping.")
    poll_seconds: float = _setting(5.0, "With `wait`: how often to look for answers.")
    goal: str = _setting("reward", "What the labels are chosen for: a good reward, or right labels on the whole pool.")
    random_share: float | None = _setting(
        None,
        "The share of trusted labels that go to random pairs. By default 0.75 with no held-out set, else 0. "
        "ActiveReward: the share of the asked groups that are random, from 0.5 to 1, which is the default.",
    )
    pack_batches: bool = _setting(True, "lora and full: run once what a batch's texts share, and leave out padding.")
    max_error: float | None = _setting(
        None, "With goal=labels: stop once at most this share of the labels differ from the trusted teachers'."
    )
    push_run_data: bool = _setting(False, "With push_to_hub: also publish the ledger, the tasks and the pool's text.")
    ask_share: float | None = _setting(None, "ActiveReward: the share of the policy's groups that are asked about.")
    answer_timeout: float = _setting(600.0, "ActiveReward: the most seconds that a teacher is waited for.")
    write_report: bool = _setting(True, "Write report.html into output_dir when the model is saved.")

    def __post_init__(self) -> None:
        self.check()
        has_accelerator = torch.accelerator.is_available()
        if not has_accelerator and not self.uses_fsdp:  # accelerate would take `use_cpu` to mean no FSDP
            self.use_cpu = True
        if (self.use_cpu or not has_accelerator) and self.bf16 is None:  # type: ignore[has-type]
            self.bf16 = False
        super().__post_init__()

    @property
    def uses_fsdp(self) -> bool:
        return bool(self.fsdp) or os.environ.get("ACCELERATE_USE_FSDP", "").lower() == "true"

    @property
    def uses_engine(self) -> bool:
        """Whether FSDP or DeepSpeed takes the model over as training begins. It cannot be run before that."""
        return (
            self.uses_fsdp or bool(self.deepspeed) or os.environ.get("ACCELERATE_USE_DEEPSPEED", "").lower() == "true"
        )

    @property
    def budgets(self) -> list[float | None]:
        return [self.label_budget, self.cost_budget]

    def check(self) -> None:
        self.prior_precision = "auto" if self.prior_precision is None else self.prior_precision
        RunSettings.of(self)
        ReadoutChoice.of(self)
        check_choice("tune", self.tune or "head", TUNES)
        check_choice("feature_dtype", self.feature_dtype, FEATURE_DTYPES)
        check_numbers(self, {"max_pool_size": 1, "refresh_every": 1, "tokens_per_batch": 1}, whole=True)
        check_numbers(self, {"replay_ratio": 0, "answer_timeout": 0}, whole=False)
        if self.deepspeed and not find_spec("deepspeed"):
            raise MissingExtraError("Training under DeepSpeed", "deepspeed")
        if self.parallelism_config is not None:
            raise InputError("Tensor and context parallelism are not supported. Launch with DDP, FSDP2 or DeepSpeed.")
