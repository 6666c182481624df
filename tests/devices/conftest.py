import os
from contextlib import contextmanager
from unittest.mock import patch

import pytest
import torch
from accelerate import PartialState
from accelerate.state import AcceleratorState
from transformers import TrainingArguments


class Cuda:
    def __init__(self):
        self.devices = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]

    @contextmanager
    def in_use(self):
        """accelerate keeps its device for the life of the process, unless it is reset."""
        AcceleratorState._reset_state(reset_partial_state=True)
        try:
            yield self.devices[0]
        finally:
            AcceleratorState._reset_state(reset_partial_state=True)


class Simulated(Cuda):
    def __init__(self):
        from tests.devices import other_device

        self.devices = [other_device.OTHER, other_device.SECOND]
        self._factories = other_device.Factories

    @contextmanager
    def in_use(self):
        def set_up(arguments):
            arguments.distributed_state = PartialState()
            arguments._n_gpu = 1
            return self.devices[0]

        with (
            super().in_use() as device,
            self._factories(),
            patch("transformers.modeling_utils.caching_allocator_warmup"),
            patch("transformers.training_args.is_torch_bf16_gpu_available", return_value=True),
            patch.object(PartialState, "default_device", device),
            patch.object(TrainingArguments, "_setup_devices", property(set_up)),
        ):
            yield device


@pytest.fixture(scope="session")
def accelerator():
    if os.environ.get("DAL_TRL_SIMULATED_DEVICES"):
        return Simulated()
    if not torch.cuda.is_available():
        pytest.skip("There is no CUDA device.")
    return Cuda()
