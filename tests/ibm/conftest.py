import pytest

from tests.ibm.cloud import Cloud


@pytest.fixture
def cloud(monkeypatch):
    return Cloud(monkeypatch)
