import os
import socket
import sys

import pytest
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as a failure")
    parser.addoption("--without-pennylane", action="store_true", help="make its import fail")


def pytest_configure(config):
    if config.getoption("--without-pennylane"):
        assert "pennylane" not in sys.modules
        sys.modules.update(dict.fromkeys(["pennylane", "pennylane_qiskit"]))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _unskipped((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _unskipped((yield), collector.config)


def _unskipped(report, config):
    if report.skipped and config.getoption("--no-skips"):
        report.outcome, report.longrepr = "failed", f"No test may be skipped: {report.longrepr}"
    return report


@pytest.fixture
def circuit_path(monkeypatch):
    """Qiskit devices send jobs, as they do to hardware, instead of simulating once."""
    monkeypatch.setattr(
        "pennylane_povm.backends.pennylane.qiskit_devices.is_plain_device", lambda device: False
    )


@pytest.fixture(autouse=True)
def no_network(monkeypatch):
    """No test may reach IBM or any other host."""
    connect = socket.socket.connect

    def loopback_only(self, address):
        assert not isinstance(address, tuple) or address[0] in ("127.0.0.1", "::1", "localhost")
        return connect(self, address)

    monkeypatch.setattr(socket.socket, "connect", loopback_only)
