"""Open a saved monitor, whose options pass through the same checks as an estimator's."""

import os
from functools import partial
from typing import Any

from cbmframe.comparisons.specification import Specification
from cbmframe.estimators.anova import Anova
from cbmframe.estimators.directional import DirectionalTest
from cbmframe.estimators.interim import InterimMonitor
from cbmframe.estimators.model import Model
from cbmframe.estimators.monitor import Monitor
from cbmframe.estimators.planned_looks import interim_plan
from cbmframe.estimators.settings import specification_of
from cbmframe.monitoring import storage
from cbmframe.monitoring.interim.saved_format import KIND, decode_interim
from cbmframe.monitoring.saved_format import decode

_ESTIMATORS: dict[str, Any] = {"Anova": Anova, "DirectionalTest": DirectionalTest, "Model": Model}


def load(path: str | os.PathLike[str]) -> Monitor | InterimMonitor:
    """Read a monitor that its `save` wrote. Nothing in the file is run as code.

    Parameters
    ----------
    path : str or path
        The monitor's file.

    Returns
    -------
    Monitor or InterimMonitor
        The study, ready for more rows or its next look.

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
    return storage.read_monitor(storage.path_of(path), _monitor)


def _monitor(document: dict[str, Any]) -> Monitor | InterimMonitor:
    if document.get("kind") == KIND:
        estimator = _ESTIMATORS[document["estimator"]](**document["options"])
        return InterimMonitor(*decode_interim(document, partial(interim_plan, estimator)))
    return Monitor(*decode(document, _specify))


def _specify(estimator: str, options: dict[str, Any]) -> Specification:
    return specification_of(_ESTIMATORS[estimator](**options))
