import pytest

from tests.backends.qiskit.cloud import Cloud


@pytest.fixture
def cloud(monkeypatch):
    return Cloud(monkeypatch)


@pytest.fixture(autouse=True)
def send_jobs(request):
    """Only the tests of the quick path simulate once; the others take the path of hardware."""
    if request.path.name != "test_aer.py":
        request.getfixturevalue("circuit_path")
