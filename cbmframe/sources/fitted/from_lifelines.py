"""Read lifelines' Cox model, which keeps its formula and its columns' means, but no rows."""

import math
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from cbmframe.arrays import Floats
from cbmframe.errors import DataError
from cbmframe.sources.fitted.record import Effect, ForeignModel, Variable, not_understood

_ROWS_PER_COLUMN = 30  # derived: a combination of levels then lacks a row with a chance of e⁻³⁰


def read_lifelines(fitter: Any) -> ForeignModel:
    """The design is rebuilt on made-up rows, of which only the span and the means are used."""
    if type(fitter).__name__ != "CoxPHFitter" or fitter.baseline_estimation_method != "breslow":
        raise not_understood(f"this {type(fitter).__name__}, only lifelines' plain Cox model")
    if not hasattr(fitter, "params_"):
        raise DataError("This CoxPHFitter has not been fitted. Call its fit() first.")
    if np.any(fitter.penalizer):
        raise not_understood("a penalized fit")
    columns = list(map(str, fitter.params_.index))
    means, sds = (getattr(fitter, name).set_axis(columns) for name in ("_norm_mean", "_norm_std"))
    rows, rng = _ROWS_PER_COLUMN * (len(columns) + 1), np.random.default_rng(0)
    variables: dict[str, Variable] = {}
    terms, blocks = [], []
    for codes, own, parts, codings in _structure(fitter, columns):
        for code in (code for code in codes if code not in variables):
            if code in codings:
                levels = list(codings[code].levels)
                values = pd.Categorical.from_codes(rng.permutation(rows) % len(levels), levels)
            elif len(codes) == 1:
                noise = rng.normal(size=(rows, len(own))) * sds[list(own)].to_numpy(float)
                values = noise - noise.mean(axis=0) + means[list(own)].to_numpy(float)
            else:
                raise not_understood(f"{':'.join(codes)} without {code} beside it")
            variables[code] = Variable(code, values)
        terms.append(codes)
        for part in parts:
            coded = [_coded(variables[code], codings.get(code), cut) for code, cut in part]
            # formulaic's first factor runs fastest.
            blocks.append(reduce(lambda a, b: (b[..., None] * a[:, None]).reshape(rows, -1), coded))
    if (matrix := np.hstack([np.empty((rows, 0)), *blocks])).shape[1] != len(columns):
        raise not_understood("this formula")
    clusters = getattr(fitter, "_clusters", None)
    clusters = np.arange(len(fitter.weights)) if clusters is None else pd.factorize(clusters)[0]
    covariance = fitter.variance_matrix_.to_numpy(float)
    if is_robust := bool(fitter.robust or fitter.cluster_col):
        if len(terms) < len(columns) or max(map(len, terms)) > 1:
            raise DataError(
                "lifelines keeps robust standard errors but not their correlations, which "
                "interactions and factors with three levels need. Use statsmodels' phreg, with "
                "fit(groups=...)."
            )
        covariance = np.diag(fitter.standard_errors_.to_numpy(float) ** 2)
    return ForeignModel(
        formula=f"{fitter.duration_col} ~ {fitter.formula or ' + '.join(columns)}",
        method="lifelines' Cox model" + ", with robust errors" * is_robust,
        effect=Effect(None, "hazard ratio"),
        outcome_name="hazard",
        outcome=rng.normal(size=rows),
        terms=tuple(terms),
        variables=variables,
        matrix=matrix,
        coefficients=fitter.params_.to_numpy(float),
        covariance=covariance,
        df=float(clusters.max()) if is_robust else math.inf,
        n_obs=round(fitter.weights.sum()),
        clusters=clusters if is_robust else None,
        events=float(np.sum(fitter.weights.to_numpy() * fitter.event_observed.to_numpy())),
        made_up=True,
    )


def _structure(fitter: Any, columns: list[str]) -> list[tuple[Any, ...]]:
    """Each term's variables, columns and products of (variable, reduced), with the codings."""
    if not fitter.formula:
        return [((name,), [name], [[(name, False)]], {}) for name in columns]
    (spec,) = fitter.regressors.mappings.values()
    states = {code: state for code, (_, state) in spec.encoder_state.items()}
    if any("categories" in state and "contrasts" not in state for state in states.values()):
        raise not_understood("a formula from so old a release of formulaic")
    codings = {code: state["contrasts"] for code, state in states.items() if "contrasts" in state}
    return [
        (
            tuple(factor.expr for factor in each.term.factors),
            each.columns,
            [[(x.factor.expr, x.reduced) for x in part.factors] for part in each.scoped_terms],
            codings,
        )
        for each in spec.structure
        if list(each.columns) != ["Intercept"]
    ]


def _coded(variable: Variable, coding: Any, reduced: bool) -> Floats:
    if coding is None:
        return np.asarray(variable.values)
    return np.asarray(coding.get_coding_matrix(reduced_rank=reduced), float)[variable.values.codes]
