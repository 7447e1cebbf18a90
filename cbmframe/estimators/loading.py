"""Open a saved monitor, whose options pass through the same checks as an estimator's."""

import os
from typing import Any

from cbmframe.comparisons.specification import Specification
from cbmframe.estimators.anova import Anova
from cbmframe.estimators.directional import DirectionalTest
from cbmframe.estimators.monitor import Monitor
from cbmframe.estimators.settings import specification_of
from cbmframe.monitoring import storage

_ESTIMATORS = {"Anova": Anova, "DirectionalTest": DirectionalTest}


def load(path: str | os.PathLike[str]) -> Monitor:
    """Read a monitor that `Monitor.save` wrote. Nothing in the file is run as code.

    Parameters
    ----------
    path : str or path
        The monitor's file.

    Returns
    -------
    Monitor
        The study, ready for more rows.

    Raises
    ------
    FileError
        If the file is missing, damaged, edited, or written by a newer version of cbmframe.

    Examples
    --------
    >>> from cbmframe import DirectionalTest
    >>> DirectionalTest("y ~ arm", min_effect=0.5).sequential().save("study.json")
    >>> load("study.json").result.n_obs
    0
    """
    return Monitor(*storage.read_monitor(storage.path_of(path), _specify))


def _specify(estimator: str, options: dict[str, Any]) -> Specification:
    return specification_of(_ESTIMATORS[estimator](**options))
