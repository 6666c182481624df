"""A run's figures in plain words."""

import math
from typing import Any


def readout_in_words(summary: dict[str, Any]) -> str:
    readout = summary.get("readout")
    if not readout or not readout["depth"]:
        return "The top layer, at the last token."
    place = "averaged over the response" if readout["pooling"] == "mean" else "at the last token"
    words = f"Layer {readout['layer']} of {readout['depth']}, {place}."
    if readout["length_term"]:
        gain = math.log(2) * readout["length_coefficient"]
        words += f" Length term: a response twice as long gains {gain:+.2f} in reward."
    return words
