import pytest

from tests.helpers import python


@pytest.mark.many_processes
@pytest.mark.slow
def test_the_main_paths_run_on_a_device_that_refuses_mixed_operations(deep, tmp_path):
    assert "agreed on exact fast" in python("-m", "tests.devices.device_script", deep, tmp_path)
