"""Several devices and several hosts give the one-device result."""

import json
import socket

import xarray as xr

import clipax
from tests.helpers import finish, start_script
from tests.scripts.spread_sweep import sweep


def assert_as_on_one_device(path):
    xr.testing.assert_allclose(clipax.load(path), sweep(epochs=3), rtol=1e-4, atol=1e-5)


def test_three_virtual_devices(tmp_path):
    finish(start_script("spread_sweep.py", tmp_path, 3))
    assert_as_on_one_device(tmp_path / "host0.nc")
    assert_as_on_one_device(tmp_path / "chosen.nc")


def test_two_hosts_on_loopback(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    hosts = [start_script("spread_sweep.py", tmp_path, 1, port, host) for host in range(2)]
    try:
        outputs = [finish(process) for process in hosts]
    finally:
        for process in hosts:
            process.kill()
            process.stdout.close()
    xr.testing.assert_identical(*(clipax.load(tmp_path / f"host{i}.nc") for i in range(2)))
    assert_as_on_one_device(tmp_path / "host0.nc")

    parts = [json.loads(p.read_text())["tiles"] for p in tmp_path.glob("checkpoint/*/index.json")]
    last = [{tile % 2 for tile, epoch, _ in part if epoch == 4} for part in parts]
    assert {0} in last
    assert {1} in last
    assert all("hosts were given different sweeps" in output for output in outputs)
    assert "epochs must be at least 1" in outputs[0]
    assert "failed on host 0" in outputs[1]
    # One host can go on from what two have saved.
    resumed = sweep(epochs=3, checkpoint=tmp_path / "checkpoint")
    xr.testing.assert_equal(resumed, clipax.load(tmp_path / "host0.nc"))
