import json

import pytest

from tests.helpers import python


@pytest.mark.many_processes
@pytest.mark.slow
def test_the_gpus_tests_pass_on_devices_that_refuse_mixed_operations(monkeypatch, tmp_path):
    monkeypatch.setenv("DAL_TRL_SIMULATED_DEVICES", "1")
    monkeypatch.setenv("USE_HUB_KERNELS", "0")
    output = python("-m", "pytest", "-q", f"--basetemp={tmp_path / 'inner'}", "tests/devices/test_gpu.py")
    assert "skipped" not in output


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--learned"]], ids=["known", "learned"])
def test_what_selection_brings_to_the_host_does_not_grow_with_the_pool(flags):
    output = python("-m", "tests.devices.transfers", "--pairs", 8000, 80_000, "--width", 200, "--labels", 600, *flags)
    small, large = json.loads(output.splitlines()[-1]).values()
    # In the first round every margin is 0, so that no pair is ruled out. That is three numbers a pair, once.
    assert (large["bytes to the host"] - small["bytes to the host"]) / 72_000 < 4 * 8
    assert large["copies to the host"] < 600
