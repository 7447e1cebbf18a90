"""The object that users show all their rows to, at a few planned looks."""

import threading
from typing import TYPE_CHECKING, Any

import numpy as np

from cbmframe import checks
from cbmframe.comparisons.planning import Prospects
from cbmframe.estimators.study import Study
from cbmframe.means.interim.spending import CLAIMS, MARGINS
from cbmframe.monitoring.interim.plan import InterimPlan
from cbmframe.monitoring.interim.planning import interim_prospects
from cbmframe.monitoring.interim.record import record_of
from cbmframe.monitoring.interim.saved_format import encode_interim
from cbmframe.monitoring.interim.state import InterimState, looked
from cbmframe.report.columns import pandas_frame
from cbmframe.results.monitor import MonitorResult

if TYPE_CHECKING:
    import pandas as pd


class InterimMonitor(Study):
    """A study that is refitted at a few looks, with both error bounds holding over them all.

    Make one with an estimator's `interim`, or with `cbmframe.load`. Its file holds no rows.

    References
    ----------
    .. [1] Jennison and Turnbull (2000), "Group Sequential Methods with Applications to Clinical
       Trials".

    Examples
    --------
    >>> from cbmframe import DirectionalTest
    >>> study = DirectionalTest("y ~ 1", sigma=1, min_effect=1).interim(total=16, looks=4)
    >>> study.look({"y": [1.9, 0.8, -0.4, 0.6]}).verdict
    'undecided'
    >>> study.look({"y": [1.9, 0.8, -0.4, 0.6, 2.1, 1.4, 1.2, 0.9]}).verdict, study.done
    ('higher', True)
    """

    def __init__(self, plan: InterimPlan, state: InterimState | None = None) -> None:
        self._record = record_of(plan, state)
        self._looking = threading.Lock()

    def look(self, data: object, *, final: bool = False, **file_options: Any) -> MonitorResult:
        """Fit all the rows so far, and spend the errors that are due.

        The last look's table is no new look, and nor is any once the study is `done`. A look that
        is refused or interrupted leaves the study as it was.

        Parameters
        ----------
        data : table or path
            Every row so far, in any form that `fit` takes.
        final : bool, default False
            End the study. Before the total, that spends only the errors then due. A look at the
            total or beyond is final anyway, unless outcomes are `revised`.
        **file_options
            As for `fit`.

        Returns
        -------
        MonitorResult
            The result so far. A comparison that is decided keeps the figures of that look.
        """
        final = checks.flag("final", final)
        with self._looking:
            plan, before = self._record.plan, self._record.state
            if (state := looked(plan, before, data, final, file_options)) is not before:
                self._record = record_of(plan, state)
            return self.result

    @property
    def result(self) -> MonitorResult:
        return MonitorResult(self._record)

    def boundaries(self) -> "pd.DataFrame":
        """The first comparison's thresholds, at each look taken or planned.

        Optimal ones follow the first look's standard error. Until then, they are those of a lone
        comparison with no margin. So is the share of alpha in the classical ones.

        Returns
        -------
        pandas.DataFrame
            The `look`, its `fraction` of the total, and the normal deviates that a `claim` must
            reach at the null, and `equal` at each margin. One is missing where nothing is due.
            Where the sides differ, they are those of the upper side.
        """
        schedule = self._record.schedule(0)
        found = np.where(np.isinf(schedule.thresholds), np.nan, schedule.thresholds)
        lower, higher = found[:, CLAIMS].T
        return pandas_frame(
            {
                "look": np.arange(1, len(found) + 1),
                "fraction": schedule.fractions,
                "claim": lower if self._record.alternative == "lower" else higher,
                "equal": found[:, MARGINS][:, 1],
            }
        )

    def _encoded(self) -> bytes:
        return encode_interim(self._record.plan, self._record.state)

    def _prospects(self, *asked: Any) -> Prospects:
        return interim_prospects(self._record, *asked)

    def __reduce__(self) -> tuple[Any, ...]:
        return InterimMonitor, (self._record.plan, self._record.state)
