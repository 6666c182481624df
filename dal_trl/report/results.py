"""What a run has found, with a part for each job that it did. `summary_format.py` turns it into JSON and back.

Fields have the names of their keys in `summary.json` and `diagnostics.json`. A default is what a file that lacks the
key is read as.
"""

from dataclasses import dataclass, field
from typing import Any, NotRequired, TypedDict

SKIPPED = "that hold no pair, or repeat another row"


class Estimate(TypedDict):
    """A share with its 90% interval, and how many labels it rests on."""

    value: float
    low: float
    high: float
    labels: int


class JudgeError(Estimate):
    teacher: str


class PromiseFigures(TypedDict):
    max_error: float
    is_kept: bool
    left_out: int
    cost_to_go: float


class PoolFigures(TypedDict):
    """Of the rows that are written: how many the model expects to be wrong, and how many more spend would mend."""

    rows: int
    expected_wrong: float
    more_spend: float
    would_mend: float
    has_n_responses: NotRequired[bool]
    turned_round: NotRequired[int]
    left_out: NotRequired[dict[str, int]]


@dataclass(frozen=True)
class Labelling:
    """What every run has: its settings, what it bought, and what it makes of each teacher.

    `doubtful` lists the labels that the verdicts find least likely.
    """

    status: str
    labels: int
    spend: float
    teachers: dict[str, Any]
    tune: str | None = "head"
    strategy: str = "dual"
    goal: str = "reward"
    seed: int | None = None
    label_budget: int | None = None
    cost_budget: float | None = None
    labels_bought: int = 0
    labels_digest: str | None = None
    pool_pairs: int = 0
    clusters: dict[str, list[str]] = field(default_factory=dict)
    prior_precision: float | None = None
    nobody_is_trusted: bool | None = None
    doubtful: list[dict[str, Any]] = field(default_factory=list)


@dataclass(frozen=True)
class ModelResult:
    """The reward model that a run leaves: its base `model`, where it is read, and what each signal adds."""

    model: str
    readout: dict[str, Any] | None = None
    signals: dict[str, Any] | None = None


@dataclass(frozen=True)
class TrainingResult:
    """How accurate a reward is that was trained on a fixed pool.

    Attributes:
        eval_accuracy: this and the other `eval_` figures are on the held-out set, where there is one.
        accuracy_estimate, length_baseline_estimate: on that set, or else on the trusted labels of random pairs.
        rounds: each round's line of the log.
        lead, length_lead: the winner's lead in each held-out pair, in reward and in characters.
        recent_gain: what the later half of the labels changed.
    """

    eval_accuracy: float | None = None
    eval_accuracy_se: float | None = None
    eval_log_loss: float | None = None
    eval_log_loss_se: float | None = None
    length_baseline_accuracy: float | None = None
    accuracy_estimate: Estimate | None = None
    length_baseline_estimate: Estimate | None = None
    gain_from_doubling: float | None = None
    eval_pairs: int = 0
    eval_prompts: int | None = None
    eval_dropped_for_length: int = 0
    eval_pairs_with_a_pool_prompt: int | None = None
    eval_pairs_trained_on: int | None = None
    dropped_for_length: int = 0
    pairs_tokenised_alike: int | None = None
    rounds: list[dict[str, Any]] = field(default_factory=list)
    lead: list[float] = field(default_factory=list)
    length_lead: list[float] = field(default_factory=list)
    over_length_se: float | None = None
    recent_gain: dict[str, Any] | None = None


@dataclass(frozen=True)
class OnlineResult:
    """A reward that learned while a policy trained. `online` has its figures at each step that brought labels."""

    online: list[dict[str, Any]]


@dataclass(frozen=True)
class PoolResult:
    """A pool that was labelled. `skipped_rows` of its file held no pair, and `output` is the file that it wrote."""

    pool_labels: PoolFigures
    label_error: Estimate | None = None
    best_judge_error: JudgeError | None = None
    promise: PromiseFigures | None = None
    min_confidence: float = 0.5
    skipped_rows: int | None = None
    output: str | None = None

    def left_out(self) -> dict[str, int]:
        """How many rows, by the reason."""
        skipped = {SKIPPED: self.skipped_rows} if self.skipped_rows else {}
        return self.pool_labels.get("left_out", {}) | skipped


@dataclass(frozen=True)
class RunResult:
    """A part is None where the run did not do that job.

    `out_of_date` is a sentence for the reader, if the ledger's labels have changed since. It is not stored.
    """

    labelling: Labelling
    model: ModelResult | None = None
    training: TrainingResult | None = None
    online: OnlineResult | None = None
    pool: PoolResult | None = None
    out_of_date: str | None = None
