import os
from pathlib import Path

import pytest
from hypothesis import settings

from tests.helpers import SHARED_DATA

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data() -> Path:
    """Other people's photographs, files and vectors, which the repository does not hold."""
    if not SHARED_DATA.is_dir():
        pytest.skip(f"{SHARED_DATA} is absent")
    return SHARED_DATA
