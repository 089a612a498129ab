"""Several devices and several processes. The checks themselves are in `sharded.py`."""

import socket

import pytest

from tests import scripts


@pytest.mark.slow
@pytest.mark.parametrize("check", ["rows", "samples", "batch", "manual_axes", "explicit_axes"])
def test_four_devices(check):
    flags = "--xla_force_host_platform_device_count=4"
    assert "passed" in scripts.run("-m", "tests.sharded", check, xla_flags=flags)


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [scripts.start("-m", "tests.sharded", "processes", port, rank) for rank in (0, 1)]
    try:
        assert all("passed" in scripts.finish(process, 300) for process in processes)
    finally:
        for process in processes:
            process.kill()
