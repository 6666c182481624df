"""What a reward function can find out about the call that it is in."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dal_trl._trl_private import calling_trainer


@dataclass(frozen=True)
class TrainerCall:
    """`trainer` and `state` are None outside a trainer. `was_given_state` is false behind some wrappers."""

    trainer: Any
    state: Any
    was_given_state: bool

    @staticmethod
    def of(given: Mapping[str, Any]) -> "TrainerCall":
        """`given` has the keyword arguments of the call."""
        trainer = calling_trainer(given.get("log_metric"))
        state = given.get("trainer_state")
        return TrainerCall(trainer, state or getattr(trainer, "state", None), was_given_state=bool(state))

    @property
    def is_evaluation(self) -> bool:
        return self.trainer is not None and not self.trainer.model.training

    @property
    def is_training(self) -> bool:
        return bool(self.state) and not self.is_evaluation

    @property
    def group_size(self) -> int | None:
        return getattr(self.trainer, "num_generations", None)

    @property
    def batch_size(self) -> int | None:
        """The rollouts of all processes in one call. A wrapper may pass on fewer."""
        return getattr(getattr(self.trainer, "args", None), "generation_batch_size", None)

    @property
    def processes(self) -> int:
        return getattr(getattr(self.trainer, "args", None), "world_size", 1)
