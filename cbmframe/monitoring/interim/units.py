"""A sample's independent units: rows, trials, pairs, clusters or the outermost random level."""

from typing import NamedTuple

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.comparisons.layout import Layout
from cbmframe.comparisons.specification import Specification
from cbmframe.errors import DataError, quoted
from cbmframe.formula.terms import RandomTerm
from cbmframe.reduction.records import AnalysisRows, Sample


class UnitCount(NamedTuple):
    """What the units are called, how many there are, and how many reach each (analysis, group).

    Clusters in a single analysis have their `sizes` in rows.
    """

    name: str
    total: float
    cells: Floats
    sizes: Floats | None = None

    def information(self, layout: Layout) -> Floats:
        """For each comparison, a count of its own units that grows as its precision does."""
        counts = layout.contrasts.terms(self.cells)
        weights = layout.contrasts.term_weights
        if layout.terms or self.cells.shape[1] == 1:  # a model may reach cells that are empty
            return np.asarray((counts * (weights != 0)).sum(axis=0).ravel())
        # Unlike their sum, the harmonic mean allows for groups whose shares of the units change.
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(1 / np.nansum(weights**2 / counts, axis=0).ravel())


def count_units(specification: Specification, sample: Sample, revised: bool) -> UnitCount:
    """Those of every `|` label are added up. Units that may still change are counted in rows."""
    sampling, rows = specification.sampling, sample.observed.count
    if sample.rows is not None and sample.crossing is not None and sample.crossing.random:
        terms = sample.crossing.random
        found = {at: _outermost(terms, own) for at, own in sample.rows.items()}
        if not revised:
            name = next(iter(found.values()))[0]
            codes = {at: (found[at][1], own.cell, own.copies) for at, own in sample.rows.items()}
            return _distinct(f"values of {name}", sample, codes)
    elif sample.regressors is not None and sampling.units is not None and not revised:
        codes = {}
        for model in sample.regressors.models():
            ids = model.rows.subject if model.rows.cluster is None else model.rows.cluster
            assert ids is not None
            codes |= dict.fromkeys(
                model.analyses.tolist(), (ids, model.rows.group, model.rows.copies)
            )
        return _distinct("clusters" if sampling.cluster else "subjects", sample, codes)
    if sample.is_paired and not revised:
        pairs = sample.compared.count
        return UnitCount("pairs", _over_labels(sample, pairs[:, 0]), pairs)
    law = specification.request.law or specification.options["distribution"]
    names = specification.request.totals
    if law in ("binomial", "poisson") and not names:  # a model that has its own law of events
        names = tuple(term.name for term in specification.formula.left if term.quotient)
    totals = np.isin(sample.outcomes, names)
    if sample.sums is not None and totals.any() and not sample.is_paired:
        is_total = np.resize(totals, len(rows))[:, None]
        rows = np.where(is_total, np.nan_to_num(sample.sums.denominator), rows)
        if totals.all():
            name = "trials" if law == "binomial" else "units of exposure"
            return UnitCount(name, _over_labels(sample, rows.sum(axis=1)), rows)
    return UnitCount("rows", float(sample.n_obs), rows)


def _over_labels(sample: Sample, by_analysis: Floats) -> float:
    """Outcomes share their units, and `|` labels do not."""
    return float(by_analysis.reshape(-1, len(sample.outcomes)).max(axis=1).sum())


def _distinct(
    name: str, sample: Sample, codes: dict[int, tuple[Ints, Ints, Floats | None]]
) -> UnitCount:
    """From each analysis's rows, as their unit, their group and their copies."""
    cells: Floats = np.zeros(sample.observed.count.shape)
    whole, groups = np.zeros(len(cells)), cells.shape[1]
    for at, (unit, group, copies) in codes.items():
        pairs = np.unique(unit.astype(np.int64) * groups + group)
        cells[at] = np.bincount(pairs % groups, minlength=groups)
        whole[at] = len(np.unique(pairs // groups))
        sizes = np.asarray(np.bincount(unit, copies), float) if len(cells) == 1 else None
    return UnitCount(name, _over_labels(sample, whole), cells, sizes)


def _outermost(terms: tuple[RandomTerm, ...], rows: AnalysisRows) -> tuple[str, Ints]:
    """The random level that holds all the others, with each row's code."""
    outer, crossed = rows.outermost(terms)
    name = outer.group_name
    if crossed is not None:
        other = crossed.group_name
        raise DataError(
            f"The random terms {quoted(name)} and {quoted(other)} are crossed, so planned "
            "looks have no independent unit to count. Use fit once the data are in. If the "
            f"labels of {quoted(other)} start again in each {name}, write "
            f"(1 | {outer.written_group} / {crossed.written_group})."
        )
    return name, rows.level_in(outer)
