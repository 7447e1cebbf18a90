"""Choose the reader of a fitted model, and check what it found."""

from typing import Any

import numpy as np

from cbmframe.errors import DataError, quoted
from cbmframe.sources.fitted.record import NO_ERRORS, ForeignModel


def read_model(result: Any) -> ForeignModel:
    """What a statsmodels result or a lifelines model holds."""
    if type(result).__module__.startswith("lifelines"):
        from cbmframe.sources.fitted.from_lifelines import read_lifelines

        model = read_lifelines(result)
    else:
        from cbmframe.sources.fitted.from_statsmodels import read_statsmodels

        model = read_statsmodels(result)
    if not model.terms:
        raise DataError(f"{quoted(model.formula)} has no term to decide.")
    is_finite = np.isfinite(model.coefficients).all() and np.isfinite(model.covariance).all()
    if not is_finite or (np.diagonal(model.covariance) < 0).any():
        raise DataError(NO_ERRORS)
    return model
