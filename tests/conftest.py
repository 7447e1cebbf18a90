import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

# Workers that each start a BLAS thread for every core only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
# Hypothesis mixes in literals from whichever modules are loaded, so examples would depend on which
# tests ran before. It has no setting for that.
providers = sys.modules.get("hypothesis.internal.conjecture.providers")
if hasattr(providers, "_local_constants"):
    providers._get_local_constants = lambda: providers._local_constants

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def example_data():
    return ROOT / "examples" / "data"


@pytest.fixture(scope="session")
def reference():
    return ROOT / "tests" / "reference"
