from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def example_data():
    return ROOT / "examples" / "data"


@pytest.fixture(scope="session")
def reference():
    return ROOT / "tests" / "reference"
