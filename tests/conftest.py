import os
from pathlib import Path

import pytest
from hypothesis import settings

# Workers that each start a BLAS thread for every core only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def example_data():
    return ROOT / "examples" / "data"


@pytest.fixture(scope="session")
def reference():
    return ROOT / "tests" / "reference"
