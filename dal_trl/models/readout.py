"""Where in a backbone the reward is read."""

from dataclasses import dataclass
from typing import Any

from dal_trl.design.arrays import check_choice
from dal_trl.errors import InputError

READOUTS, POOLINGS = ("last", "middle"), ("last", "mean")
# Set in the config of a backbone that has been cut, so that it is not halved again.
FULL_DEPTH = "depth_before_readout"


@dataclass(frozen=True)
class Readout:
    """After `layer` of a model's `depth` layers."""

    layer: int | None
    depth: int | None
    pooling: str = "last"
    length_term: bool = False

    @staticmethod
    def of(config: Any) -> "Readout":
        """The read-out that a model already has."""
        text = config.get_text_config()
        layers = getattr(text, "num_hidden_layers", None)
        own = (config.pooling, config.length_term) if config.model_type == "dal_trl_readout" else ()
        return Readout(getattr(config, "kept_layers", None) or layers, getattr(text, FULL_DEPTH, layers), *own)

    @property
    def is_stock(self) -> bool:
        """Whether transformers' own classifier, if the architecture has one, reads the reward there."""
        return self.pooling == "last" and not self.length_term

    @property
    def is_trls(self) -> bool:
        return self.is_stock and self.layer == self.depth


@dataclass(frozen=True)
class ReadoutChoice:
    """A named read-out, with any of its parts overridden."""

    readout: str = "last"
    readout_layer: int | None = None
    pooling: str | None = None
    length_term: bool | None = None

    def __post_init__(self) -> None:
        check_choice("readout", self.readout, READOUTS)
        check_choice("pooling", self.pooling or "last", POOLINGS)
        layer = self.readout_layer
        if layer is not None and (isinstance(layer, str) or layer < 1 or layer % 1):
            raise InputError(f"`readout_layer` counts the layers that are kept, so it is 1 or more; got {layer!r}.")

    @staticmethod
    def of(settings: Any) -> "ReadoutChoice":
        return ReadoutChoice(settings.readout, settings.readout_layer, settings.pooling, settings.length_term)

    def applied_to(self, present: Readout) -> Readout:
        """A model that has been cut before keeps its read-out, but for the parts that are overridden."""
        named = present
        if self.readout == "middle" and present.is_trls:
            named = Readout(max((present.depth or 1) // 2, 1), present.depth, "mean", True)
        layer = named.layer if self.readout_layer is None else int(self.readout_layer)
        if layer and present.layer and layer > present.layer:
            raise InputError(f"`readout_layer` is {layer}, but the model has {present.layer} layers. Lower it.")
        length_term = named.length_term if self.length_term is None else self.length_term
        return Readout(layer, present.depth, self.pooling or named.pooling, length_term)
