"""Planned looks from raw rows. `examples/interim_errors.py` runs the same cases at any size."""

import runpy
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.slow
SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "interim_errors.py"))


def test_five_looks_need_less_than_pampallona_and_tsiatis_design():
    none, margin, equal, claim = SCRIPT["sizes"](4000)
    assert (none + 2 * margin) / 3 <= 0.63
    assert equal >= 0.94 and claim >= 0.97


@pytest.mark.parametrize("name", SCRIPT["CASES"])
def test_both_bounds_hold_at_uneven_looks(name):
    claims, equal, right, count, _ = SCRIPT["errors"](SCRIPT["CASES"][name], 300)
    most = 0.055 + 2.5 * np.sqrt(0.05 * 0.95 / count)
    assert claims <= most
    assert (equal.max() if name == "A mixed model" else equal.sum()) <= most
    assert right > 0.85
