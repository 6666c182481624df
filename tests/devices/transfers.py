"""What the paper's selection job moves between the host and a simulated device, and how long the host works.

python -m tests.devices.transfers [--pairs N] [--width D] [--labels T] [--learned]
"""

import argparse
import json
import time
from collections import Counter
from unittest.mock import patch

import torch
from torch.utils import _pytree as tree

from recipes.benchmarks.selection_speed import Job
from tests.devices import other_device
from tests.devices.other_device import OnOther, aten


class Meter:
    """A copy to the host stalls a device's queue, and so does reading one number from it."""

    def __init__(self):
        self.counts = Counter()
        self.seconds_in_torch = 0.0
        self._run = other_device._on_the_cpu

    def run(self, operator, args, kwargs):
        began = time.perf_counter()
        result = self._run(operator, args, kwargs)
        operands = [leaf for leaf in tree.tree_leaves(args) if isinstance(leaf, torch.Tensor)]
        on_device = [one for one in operands if isinstance(one, OnOther)]
        if isinstance(result, OnOther):
            for sent in (one for one in operands if not isinstance(one, OnOther) and one.ndim):
                self.note("to the device", sent.nbytes)
            if operator.overloadpacket is aten.nonzero:
                self.note("to the host", 8)  # the size of the result
        elif on_device and isinstance(result, torch.Tensor):
            self.note("to the host", result.nbytes)
        elif on_device and operator.overloadpacket in (aten._local_scalar_dense, aten.is_nonzero, aten.equal):
            self.note("to the host", on_device[0].element_size())
        self.seconds_in_torch += time.perf_counter() - began
        return result

    def as_list(self, tensor):
        self.note("to the host", tensor.plain.nbytes)
        return tensor.plain.tolist()

    def note(self, direction, size):
        self.counts[f"copies {direction}"] += 1
        self.counts[f"bytes {direction}"] += size


def measured(pairs, width, labels, known=True):
    meter = Meter()
    with other_device.Factories():
        job = Job(pairs, width, device=other_device.OTHER)
        with (
            patch.object(other_device, "_on_the_cpu", meter.run),
            patch.object(OnOther, "tolist", lambda tensor: meter.as_list(tensor)),
        ):
            seconds, _ = job.run(labels, known)
    return dict(sorted(meter.counts.items())) | {"seconds outside torch": round(seconds - meter.seconds_in_torch, 1)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, nargs="+", default=[32_000])
    parser.add_argument("--width", type=int, default=3072)
    parser.add_argument("--labels", type=int, default=5000)
    parser.add_argument("--learned", action="store_true", help="The teachers' rationality is not given.")
    args = parser.parse_args()
    print(json.dumps({pairs: measured(pairs, args.width, args.labels, not args.learned) for pairs in args.pairs}))
