"""Whether a misspecified covariance inflates the size of a model's t and F tests.

An F test's numerator takes Box's (1954) scaled chi-square approximation to a quadratic form. The
limit on the inflation is this package's own.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cbmframe.arrays import Floats, quadratic_forms
from cbmframe.errors import listed
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.fitters.model.design import ModelDesign
from cbmframe.means.fitters.model.fit import SolvedAnalysis
from cbmframe.means.fitters.model.strata import ROUNDING
from cbmframe.means.variances.homogeneity import UNDERSTATED

_MOST_CONTRASTS = 500  # a limit on time; beyond it, an even sample stands for them
_TERM_LEVEL = 0.05  # conventional: where an F test's critical values are compared


@dataclass(frozen=True, eq=False)
class Stakes:
    """An analysis's comparisons and its tests of terms, on the solver's coefficients."""

    design: ModelDesign
    solved: SolvedAnalysis
    contrasts: Contrasts

    def _unit(self, rows: Floats) -> Floats:
        variance = quadratic_forms(rows, self.solved.solution.covariance)
        return rows / np.sqrt(np.where(variance > 0, variance, np.inf))[:, None]

    @cached_property
    def comparisons(self) -> Floats:
        """Scaled to variance 1."""
        some = slice(None, None, len(self.contrasts) // _MOST_CONTRASTS + 1)
        return self._unit(self.solved.on_solution(self.contrasts, some))

    def terms(self) -> Iterator[tuple[str, Floats]]:
        """Each term's hypothesis, as uncorrelated rows with variance 1."""
        own = self.solved.transform[-self.design.width :]
        for coding, span in zip(self.design.terms, self.design.spans, strict=True):
            rows = self._unit(own[span])
            values, vectors = np.linalg.eigh(rows @ self.solved.solution.covariance @ rows.T)
            if (kept := values > ROUNDING).any():
                yield coding.term.name, (vectors[:, kept] / np.sqrt(values[kept])).T @ rows

    def understated(self, truth: Floats) -> str | None:
        """The tests that would err too often, if the coefficients' covariance were the `truth`."""
        from scipy.special import chdtri

        names = []
        for name, rows in self.terms():
            # Box (1954): the F test's numerator is about a multiple of a chi-square on fewer df.
            real = rows @ truth @ rows.T
            if (total := np.trace(real)) > 0:
                df = total**2 / (real * real).sum()
                critical = total / df * chdtri(df, _TERM_LEVEL)
                names += [name] * bool(critical > UNDERSTATED * chdtri(len(rows), _TERM_LEVEL))
        if names:
            return f"the test{'s' * (len(names) > 1)} of {listed(names)}"
        worst = quadratic_forms(self.comparisons, truth).max()
        return "some comparisons" if worst > UNDERSTATED else None
