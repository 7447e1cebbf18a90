"""The classical tests of an ANOVA's groups, as a table."""

from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from cbmframe.arrays import CodedColumn, Column
from cbmframe.errors import OptionError, quoted
from cbmframe.means.classical.anova import f_test, welch_test
from cbmframe.means.classical.bootstrap import between_groups, bootstrap_tests, largest_rise
from cbmframe.means.estimates import Cells

if TYPE_CHECKING:
    from cbmframe.results.comparisons import Study


def classical_columns(study: "Study", n_resamples: Any, rng: Any) -> dict[str, Column]:
    """A row for each test of each analysis."""
    if isinstance(rng, np.random.Generator):
        rng = rng.integers(2**63)
    for name, value, least in (("n_resamples", n_resamples, 1), ("rng", rng, 0)):
        if not isinstance(value, Integral) or int(value) < least:
            raise OptionError(
                f"{name} must be a whole number of at least {least}, not {quoted(value)}."
            )
    moments, cells, layout = study.moments, study.cells, study.layout
    assert moments is not None and cells is not None and layout.group is not None
    if cells.adjustment is not None:
        tests = {"F": f_test(cells)}
    else:
        arrays = (moments.count, moments.origin, moments.offset, moments.variance)
        cells = Cells(*(array.reshape(layout.analyses, -1) for array in arrays))  # type: ignore[arg-type]
        simulated = {"bootstrap": between_groups}
        if layout.group.ordered:
            simulated["Hayter"] = largest_rise
        results = bootstrap_tests(cells, list(simulated.values()), int(n_resamples), int(rng))
        tests = {"F": f_test(cells), "Welch": welch_test(cells)}
        tests |= zip(simulated, results, strict=True)
    statistic, pvalue = np.array(list(tests.values())).transpose(1, 2, 0).reshape(2, -1)
    names = CodedColumn(list(tests), np.tile(np.arange(len(tests)), layout.analyses))
    columns: dict[str, Column] = {"test": names, "statistic": statistic, "pvalue": pvalue}
    return columns if layout.analyses == 1 else layout.by_analysis(columns, len(tests))
