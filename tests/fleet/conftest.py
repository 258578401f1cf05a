import pytest


@pytest.fixture(autouse=True)
def own_state_folders(tmp_path, monkeypatch):
    """Where a stop is saved besides the log folder."""
    for name in ("STATE_DIRECTORY", "RUNTIME_DIRECTORY"):
        monkeypatch.setenv(name, str(tmp_path / name.lower()))


@pytest.fixture(autouse=True)
def one_tick_is_enough(monkeypatch):
    monkeypatch.setattr("onboard.remote.status.HUNG_S", 1000)
