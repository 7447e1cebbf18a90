"""The object that users feed with rows."""

import threading
from typing import TYPE_CHECKING, Any

from cbmframe import checks
from cbmframe.comparisons.specification import Specification
from cbmframe.estimators.study import Study
from cbmframe.monitoring import saved_format
from cbmframe.monitoring.intake import taken
from cbmframe.monitoring.look import look_at
from cbmframe.monitoring.sampling import SamplingPlan, checked_plan
from cbmframe.monitoring.state import MonitorState, check_design, first_state
from cbmframe.results.monitor import MonitorResult

if TYPE_CHECKING:
    from cbmframe.comparisons.planning import Prospects


class Monitor(Study):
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
        state, latest = self._state, self._latest
        if latest is None or latest[0] is not state:
            self._latest = latest = state, MonitorResult(look_at(self._plan, state))
        return latest[1]

    def _encoded(self) -> bytes:
        return saved_format.encode(self._plan, self._state)

    def _prospects(self, *asked: Any) -> "Prospects":
        from cbmframe.monitoring.planning import sequential_prospects

        return sequential_prospects(self._plan, self._state, *asked)

    def __reduce__(self) -> tuple[Any, ...]:
        return Monitor, (self._plan, self._state)


def start_monitor(specification: Specification, **sampling: object) -> Monitor:
    """A monitor that has seen no rows."""
    plan = checked_plan(specification, **sampling)
    state = first_state(plan)
    check_design(plan, state)
    return Monitor(plan, state)
