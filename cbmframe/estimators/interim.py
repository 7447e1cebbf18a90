"""The object that users show all their rows to, at a few planned looks."""

import os
import threading
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from cbmframe import checks
from cbmframe.comparisons.plan_checks import EachGroup
from cbmframe.means.interim.spending import CLAIMS, MARGINS
from cbmframe.monitoring import storage
from cbmframe.monitoring.interim.plan import InterimPlan
from cbmframe.monitoring.interim.planning import interim_prospects
from cbmframe.monitoring.interim.record import record_of
from cbmframe.monitoring.interim.saved_format import encode_interim
from cbmframe.monitoring.interim.state import InterimState, looked
from cbmframe.report.columns import pandas_frame
from cbmframe.results.interim import InterimResult
from cbmframe.results.monitor import MonitorResult

if TYPE_CHECKING:
    import pandas as pd


class InterimMonitor:
    """A study that is refitted at a few looks, with both error bounds holding over them all.

    Make one with an estimator's `interim`, or with `cbmframe.load`.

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
        """The result at the latest look."""
        return InterimResult.of(self._record)

    @property
    def done(self) -> bool:
        """Whether the study is over: every comparison is decided, or the final look was taken."""
        return self._record.done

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

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the study as JSON for `cbmframe.load`. It holds no rows.

        A crash leaves the old file or the new.

        Parameters
        ----------
        path : str or path
            The study's file.
        """
        record = self._record
        storage.replace_file(storage.path_of(path), encode_interim(record.plan, record.state))

    def operating_characteristics(
        self,
        effect: ArrayLike,
        *,
        sd: EachGroup | None = None,
        base: float | None = None,
        comparison: int = 0,
        n_resamples: int = 10_000,
        rng: checks.Seed = 0,
    ) -> "pd.DataFrame":
        """What one comparison will decide, and how soon, at each true effect.

        The figures describe a whole study with its looks as planned, whose estimate is normal.

        Parameters
        ----------
        effect : float or array_like
            True values of the mean, difference or ratio.
        sd : float or mapping, optional
            The true SD of one unit, after any covariates. By default the latest look's standard
            error serves, or else `sigma`.
        base : float, optional
            The reference group's mean, for a ratio; or without `sd`, its rate of events.
        comparison : int, default 0
            The row of the result to describe.
        n_resamples, rng : int, default 10,000 and 0
            The simulated studies for each effect, and their seed.

        Returns
        -------
        pandas.DataFrame
            ``effect, lower, equal, higher, undecided, expected_n``. The size counts units in all
            groups together, as `total` does. Its ``attrs["error"]`` is the standard error of the
            probabilities, and its ``plot()`` draws them.
        """
        from cbmframe.results.planning import characteristics_frame

        simulation = checks.whole("n_resamples", n_resamples, 100), checks.seed(rng)
        return characteristics_frame(
            interim_prospects(self._record, effect, sd, base, comparison, *simulation)
        )

    def __repr__(self) -> str:
        return repr(self.result)

    def _repr_html_(self) -> str:
        return self.result.summary().to_html()

    def __reduce__(self) -> tuple[Any, ...]:
        return InterimMonitor, (self._record.plan, self._record.state)
