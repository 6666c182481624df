import pytest

from tests.helpers import python


@pytest.mark.many_processes
@pytest.mark.slow
def test_the_gpus_tests_pass_on_devices_that_refuse_mixed_operations(monkeypatch, tmp_path):
    monkeypatch.setenv("DAL_TRL_SIMULATED_DEVICES", "1")
    monkeypatch.setenv("USE_HUB_KERNELS", "0")
    output = python("-m", "pytest", "-q", f"--basetemp={tmp_path / 'inner'}", "tests/devices/test_gpu.py")
    assert "skipped" not in output
