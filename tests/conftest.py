import importlib
import os
import pkgutil
from pathlib import Path

import pytest
from hypothesis import settings

import cbmframe

# Workers that each start a BLAS thread for every core only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent


def pytest_collection_finish(session):
    # Hypothesis mixes in literals from whichever of our modules are loaded, and has no setting for
    # that. With all of them loaded, its examples do not depend on which tests ran before.
    if any(hasattr(getattr(item, "obj", None), "hypothesis") for item in session.items):
        for module in pkgutil.walk_packages(cbmframe.__path__, "cbmframe."):
            importlib.import_module(module.name)


@pytest.fixture(scope="session")
def example_data():
    return ROOT / "examples" / "data"


@pytest.fixture(scope="session")
def reference():
    return ROOT / "tests" / "reference"
