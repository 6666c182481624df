"""FSDP2 and DeepSpeed on CPU processes, for tests and benchmarks. A GPU run needs none of this."""

import os
from pathlib import Path

import trl


def launcher(engine: str, port: int) -> list[str]:
    """Python's arguments, up to the script, for two processes under DDP or under one of TRL's own configs."""
    if engine == "ddp":
        return [
            "-m",
            "torch.distributed.run",
            "--nproc_per_node=2",
            "--master_addr=127.0.0.1",
            f"--master_port={port}",
        ]
    config = Path(trl.__file__).parent / "accelerate_configs" / f"{engine}.yaml"
    flags = ["--num_processes=2", "--mixed_precision=no", "--main_process_ip=127.0.0.1", f"--main_process_port={port}"]
    return ["-m", "accelerate.commands.launch", f"--config_file={config}", *flags]


def prepare() -> None:
    """Call it in the launched script, before any config is made."""
    if os.environ.get("ACCELERATE_USE_DEEPSPEED"):
        os.environ["DS_ACCELERATOR"] = "cpu"
        import deepspeed

        deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False  # it would take minutes to compile
    if os.environ.get("ACCELERATE_USE_FSDP"):
        from accelerate import DistributedType, PartialState

        # On CPUs accelerate would fall back to DDP in silence.
        os.environ["ACCELERATE_TORCH_DEVICE"] = "cpu"
        PartialState._prepare_backend = lambda *_, **__: ("gloo", DistributedType.MULTI_GPU)
