"""The object that users feed with rows."""

import os
import threading
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from cbmframe import checks
from cbmframe.comparisons.plan_checks import EachGroup
from cbmframe.comparisons.specification import Specification
from cbmframe.monitoring import saved_format, storage
from cbmframe.monitoring.intake import taken
from cbmframe.monitoring.look import look_at
from cbmframe.monitoring.planning import check_design, sequential_prospects
from cbmframe.monitoring.sampling import SamplingPlan, checked_plan
from cbmframe.monitoring.state import MonitorState, first_state
from cbmframe.results.monitor import MonitorResult

if TYPE_CHECKING:
    import pandas as pd


class Monitor:
    """A running study, whose error bounds hold however often it is looked at.

    Make one with an estimator's `sequential`, or with `cbmframe.load`.

    Examples
    --------
    >>> from cbmframe import DirectionalTest
    >>> monitor = DirectionalTest("y ~ 1", sigma=1, min_effect=1).sequential()
    >>> monitor.update({"y": [1.9, 0.8]}).verdict
    'undecided'
    >>> monitor.update({"y": [2.1, 1.4]}).verdict, monitor.done
    ('higher', True)
    >>> monitor.save("study.json")
    """

    def __init__(self, plan: SamplingPlan, state: MonitorState) -> None:
        self._plan, self._state = plan, state
        self._latest: tuple[MonitorState, MonitorResult] | None = None
        self._updating = threading.Lock()

    def update(
        self, rows: object, *, allow_repeat: bool = False, **file_options: Any
    ) -> MonitorResult:
        """Add new rows, in the order in which they arrived, and return the result so far.

        How rows are split into batches changes no decision, except that a batch which is sorted by
        outcome or by group gives no order of arrival. A batch that is refused or interrupted
        leaves the monitor as it was.

        Parameters
        ----------
        rows : table or path
            Only the rows that the monitor has not yet seen: a pandas, polars or PyArrow table, a
            dict of columns, or a file.
        allow_repeat : bool, default False
            Take a file even though an earlier file held the same rows. Tables are not checked.
        **file_options
            For a file, the keywords of `cbmframe.read`. `missing` and `keep` apply to tables too,
            and to later batches until they are given again.

        Returns
        -------
        MonitorResult
            The result at the latest look.
        """
        allow_repeat = checks.flag("allow_repeat", allow_repeat)
        with self._updating:
            state = taken(self._plan, self._state, rows, allow_repeat, file_options)
            result = MonitorResult(look_at(self._plan, state))
            self._state, self._latest = state, (state, result)
        return result

    @property
    def result(self) -> MonitorResult:
        """The result at the latest look."""
        state, latest = self._state, self._latest
        if latest is None or latest[0] is not state:
            self._latest = latest = state, MonitorResult(look_at(self._plan, state))
        return latest[1]

    @property
    def done(self) -> bool:
        """Whether sampling can stop: every comparison is decided, or has reached `max_n`."""
        return self.result.done

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the monitor as JSON for `cbmframe.load`.

        A crash leaves the old file or the new.

        Parameters
        ----------
        path : str or path
            The monitor's file.
        """
        storage.replace_file(storage.path_of(path), saved_format.encode(self._plan, self._state))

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
        """What one comparison will decide, and how soon, at each true difference.

        The figures describe a whole study on normal data or counts, from its first row. They are
        exact where the SD is known, and otherwise simulated.

        Parameters
        ----------
        effect : float or array_like
            True values of the mean, difference or ratio.
        sd : float or mapping, optional
            The true SD within each group, or of the paired differences. By default `sigma`, or
            else the SD of the rows so far.
        base : float, optional
            The reference group's mean, for a ratio; or without `sd`, its rate of events.
        comparison : int, default 0
            The row of the result to describe, where comparisons differ in their share or SD.
        n_resamples, rng : int, default 10,000 and 0
            The simulated studies for each effect, and their seed.

        Returns
        -------
        pandas.DataFrame
            ``effect, lower, equal, higher, undecided, expected_n``. Its ``attrs["error"]`` is the
            numerical or standard error of the probabilities, and its ``plot()`` draws them.
        """
        from cbmframe.results.planning import characteristics_frame

        simulation = checks.whole("n_resamples", n_resamples, 100), checks.seed(rng)
        return characteristics_frame(
            sequential_prospects(self._plan, self._state, effect, sd, base, comparison, *simulation)
        )

    def __repr__(self) -> str:
        return repr(self.result)

    def _repr_html_(self) -> str:
        return self.result.summary().to_html()

    def __reduce__(self) -> tuple[Any, ...]:
        return Monitor, (self._plan, self._state)


def start_monitor(specification: Specification, **sampling: object) -> Monitor:
    """A monitor that has seen no rows."""
    plan = checked_plan(specification, **sampling)
    state = first_state(plan)
    check_design(plan, state)
    return Monitor(plan, state)
