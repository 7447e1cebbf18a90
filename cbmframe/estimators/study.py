"""What a monitor and a study with planned looks do alike: report, save and plan."""

import os
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from cbmframe import checks
from cbmframe.comparisons.plan_checks import EachGroup
from cbmframe.monitoring import storage
from cbmframe.results.monitor import MonitorResult

if TYPE_CHECKING:
    import pandas as pd

    from cbmframe.comparisons.planning import Prospects


class Study(ABC):
    """A study that is looked at while it runs."""

    @property
    @abstractmethod
    def result(self) -> MonitorResult:
        """The result at the latest look."""

    @abstractmethod
    def _encoded(self) -> bytes:
        """The content of its file."""

    @abstractmethod
    def _prospects(self, *asked: Any) -> "Prospects":
        """For the checked arguments of `operating_characteristics`."""

    @property
    def done(self) -> bool:
        """Whether sampling can stop: every comparison is decided, or has had its last look."""
        return self.result.done

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the study as JSON for `cbmframe.load`.

        A crash leaves the old file or the new.

        Parameters
        ----------
        path : str or path
            The study's file.
        """
        storage.replace_file(storage.path_of(path), self._encoded())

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

        The figures describe a whole study on normal data or counts, from its first row, with its
        looks as planned. They are simulated, except for a `Monitor` whose SD is known.

        Parameters
        ----------
        effect : float or array_like
            True values of the mean, difference or ratio.
        sd : float or mapping, optional
            The true SD within each group, after any covariates, or of the paired differences. By
            default, `sigma` or the rows so far serve.
        base : float, optional
            The reference group's mean, for a ratio; or without `sd`, its rate of events.
        comparison : int, default 0
            The row of the result to describe, where comparisons differ in their share or SD.
        n_resamples, rng : int, default 10,000 and 0
            The simulated studies for each effect, and their seed.

        Returns
        -------
        pandas.DataFrame
            ``effect, lower, equal, higher, undecided, expected_n``. The size is counted as
            `n_used` is. Its ``attrs["error"]`` is the numerical or standard error of the
            probabilities, and its ``plot()`` draws them.
        """
        from cbmframe.results.planning import characteristics_frame

        simulation = checks.whole("n_resamples", n_resamples, 100), checks.seed(rng)
        return characteristics_frame(self._prospects(effect, sd, base, comparison, *simulation))

    def __repr__(self) -> str:
        return repr(self.result)

    def _repr_html_(self) -> str:
        return self.result.summary().to_html()
