"""Read the results of statsmodels' formula interface."""

import math
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.categorical import categorical_to_int

from cbmframe.arrays import Floats, Ints
from cbmframe.errors import DataError
from cbmframe.sources.fitted.record import (
    NO_ERRORS,
    Component,
    Correction,
    Effect,
    ForeignModel,
    RobustErrors,
    Variable,
    not_understood,
)

_RATES, _ODDS = Effect("log", "rate ratio"), Effect("logit", "odds ratio")
_PROBITS = Effect(None, reading="Differences are in probits, the SDs of a latent normal value.")
_LINEAR = ("OLS", "WLS", "GLS")
_DISPERSED = ("NegativeBinomial", "NegativeBinomialP", "GeneralizedPoisson")
_BY_MODEL = {
    **dict.fromkeys((*_LINEAR, "MixedLM"), Effect("identity")),
    **dict.fromkeys(("Poisson", *_DISPERSED), _RATES),
    "Logit": _ODDS,
    "Probit": _PROBITS,
    "PHReg": Effect(None, "hazard ratio"),
}
_BY_LINK = {"identity": Effect("identity"), "logit": _ODDS, "probit": _PROBITS}
_ORDINAL = {
    "logistic": Effect(None, "odds ratio", "The odds are those of a higher category."),
    "norm": _PROBITS,
}
_ON_LOGS = {"Poisson": "rate ratio", "NegativeBinomial": "rate ratio", "Binomial": "risk ratio"}
_STILL_RISING = 1e-3  # conventional: the score statistic at a maximum is far below it


def read_statsmodels(result: Any) -> ForeignModel:
    """Only the classes that are listed are taken, since a subclass may mean something else."""
    model = getattr(result, "model", None)
    if model is None or not hasattr(result, "params"):
        raise DataError(
            f"This {type(result).__name__} is no fitted result. Pass what its fit() returns."
        )
    kind, effect = type(model).__name__, _effect(model)
    is_penalized = any(word in type(result).__name__ for word in ("Regularized", "L1"))
    if is_penalized or any(hasattr(result, x) for x in ("regularized", "constraints")):
        raise not_understood("a penalized or constrained fit")
    if kind == "PHReg" and not np.isin(model.status, (0, 1)).all():
        raise DataError(
            "This model's status is not 0 or 1 in every row, and statsmodels takes only 1 for an "
            "event. Fit it again with status=(status == 2), or whichever value is the event."
        )
    if model.exog is None:
        raise DataError("This result's rows were removed. Fit it again, without remove_data.")
    try:
        covariance = np.asarray(result.cov_params(), float)
    except ValueError:
        raise DataError(NO_ERRORS) from None
    terms, variables, dropped = _formula(model)
    size, clusters = model.exog.shape[1], _clusters(result)
    # statsmodels takes a GLM's estimated scale as known. R's glm has t there.
    has_t = getattr(result, "use_t", False) or kind in _LINEAR or getattr(result, "scale", 1) != 1
    df = float(result.df_resid) if has_t else math.inf
    names = model.endog_names
    name = "hazard" if kind == "PHReg" else names if isinstance(names, str) else names[0]
    cov_type = getattr(result, "cov_type", "nonrobust")
    return ForeignModel(
        formula=model.formula,
        method=f"statsmodels' {kind}" + f", with {cov_type} errors" * (cov_type != "nonrobust"),
        effect=effect,
        outcome_name=name,
        outcome=(outcome := np.asarray(model.endog, float)),
        terms=terms,
        variables=variables,
        matrix=np.asarray(model.exog, float),
        coefficients=np.asarray(result.params, float)[:size],
        covariance=covariance[:size, :size],
        df=df if clusters is None else min(df, float(clusters.max())),
        n_obs=len(outcome),
        n_dropped=dropped,
        residuals=None if effect.link is None else _residuals(result),
        components=_components(result),
        clusters=clusters,
        sandwich=_sandwich(result),
        is_serial=cov_type.lower().startswith(("hac", "nw-")),
        events=(events := _events(model, outcome)),
        sizes=(sizes := _sizes(model)),
        skewness=_skewness(result, outcome, events, sizes),
        converged=_converged(result),
        pearson=_pearson(result),
    )


def _effect(model: Any) -> Effect:
    kind = type(model).__name__
    effect = _BY_MODEL.get(kind)
    if kind == "OrderedModel":
        effect, kind = _ORDINAL.get(model.distr.name), f"{kind} with the law {model.distr.name}"
    elif kind in ("GLM", "GEE"):
        link, ratio = type(model.family.link).__name__, _ON_LOGS.get(_family(model), "mean ratio")
        effect = (_BY_LINK | {"log": Effect("log", ratio)}).get(link.lower())
        kind = f"{kind} with the link {link}, only identity, log, logit or probit"
    if effect is None:
        raise not_understood(f"statsmodels' {kind}")
    if effect.link and any(np.any(getattr(model, x, None)) for x in ("offset", "exposure")):
        return effect._replace(reading="Means are for an offset of 0, or one unit of exposure.")
    return effect


def _family(model: Any) -> str:
    name = type(getattr(model, "family", model)).__name__
    return "Binomial" if name in ("Logit", "Probit") else name


def _formula(model: Any) -> tuple[tuple[tuple[str, ...], ...], dict[str, Variable], int]:
    """The terms as they were written, their variables in the rows used, and the rows left out."""
    data = model.data
    design = getattr(data, "model_spec", None) or getattr(data, "design_info", None)
    if not isinstance(getattr(model, "formula", None), str):
        raise DataError(
            "This result has no formula, so its columns cannot be told apart as factors and "
            "slopes. Fit it with statsmodels.formula.api, or with from_formula."
        )
    if not isinstance(design, patsy.DesignInfo):
        raise not_understood("a formula that patsy did not read")
    frame = pd.DataFrame(data.frame)
    if frame.index.is_unique:
        rows = frame.index.get_indexer(data.orig_exog.index)
    else:
        rows = np.delete(np.arange(len(frame)), getattr(data, "missing_row_idx", []))
    variables = {}
    for factor, info in design.factor_infos.items():
        try:
            values = factor.eval(info.state, frame)
            if info.type == "categorical":
                codes = categorical_to_int(values, info.categories, patsy.NAAction())
                dtype = getattr(getattr(values, "data", values), "dtype", None)  # within any C()
                is_ordered, labels = bool(getattr(dtype, "ordered", False)), list(info.categories)
                values = pd.Categorical.from_codes(np.asarray(codes)[rows], labels, is_ordered)
            else:
                values = np.asarray(values, float).reshape(len(frame), -1)[rows]
        except (patsy.PatsyError, IndexError, ValueError) as error:
            raise DataError(
                f"{factor.name()} can no longer be computed from the model's table. Fit it again."
            ) from error
        variables[factor.name()] = Variable(factor.name(), values)
    written = patsy.ModelDesc.from_formula(model.formula).rhs_termlist
    terms = tuple(tuple(x.name() for x in term.factors) for term in written if term.factors)
    return terms, variables, len(frame) - len(rows)


def _clusters(result: Any) -> Ints | None:
    """Of two ways to cluster, the one with fewer. Any other sandwich's are the rows.

    So are those of a dispersion that is found by maximum likelihood, which few rows understate.
    """
    groups, cov_type = getattr(result.model, "groups", None), getattr(result, "cov_type", "")
    if cov_type == "cluster":
        groups = result.cov_kwds["groups"]
    elif cov_type.upper().startswith("HC") or type(result.model).__name__ in _DISPERSED:
        return np.arange(len(result.model.exog))
    if groups is None:
        return None
    ways = np.asarray(groups).reshape(len(result.model.exog), -1).T
    return min((pd.factorize(way)[0] for way in ways), key=np.max)


def _sandwich(result: Any) -> RobustErrors | None:
    model, cov_type = result.model, getattr(result, "cov_type", "").upper()
    if (kind := type(model).__name__) == "PHReg":
        return None if model.groups is None else RobustErrors()
    if not cov_type.startswith(("HC", "CLUSTER", "ROBUST", "BIAS")):
        return None
    if kind in _LINEAR:  # no other class applies the corrections of HC1 to HC3
        named: dict[str, Correction] = {"HC1": "df", "HC2": "leverage", "HC3": "leverage"}
        return RobustErrors(named.get(cov_type, "none"), getattr(model, "weights", 1.0))
    weights = np.ones(len(model.exog))
    if hasattr(model, "family"):
        weights = model.family.weights(np.asarray(result.predict()))
        weights = weights * getattr(model, "iweights", 1.0) * getattr(model, "n_trials", 1.0)
    within: Any = getattr(model, "cov_struct", None)
    correlation = within.dep_params if type(within).__name__ == "Exchangeable" else 0.0
    correction: Correction = "df" if cov_type == "BIAS_REDUCED" else "none"
    return RobustErrors(correction, weights, weights.clip(1e-300) ** -0.5, max(correlation, 0.0))


def _residuals(result: Any) -> Floats:
    for name in ("resid_response", "resid"):
        try:
            return np.asarray(getattr(result, name), float)
        except (AttributeError, ValueError):  # a singular mixed model predicts no random effects
            continue
    return np.asarray(result.model.endog - result.predict(), float)


def _components(result: Any) -> tuple[Component, ...]:
    kind, found = type(result.model).__name__, []
    if kind == "MixedLM":
        if result.model.k_re:
            given = list(result.model.data.exog_re_names)
            is_constant = np.ptp(result.model.exog_re, axis=0) == 0
            effects = tuple(np.where(is_constant, "intercept", given).tolist())
            found.append(("group", effects, np.asarray(result.cov_re, float)))
        pairs = zip(result.model.exog_vc.names, result.vcomp, strict=True)
        found += [(name, ("",), np.array([[value]])) for name, value in pairs]
    if kind in ("OLS", "MixedLM"):
        found.append(("residual", ("",), np.array([[result.scale]])))
    return tuple(found)


def _events(model: Any, outcome: Floats) -> float | None:
    """What limits the information in a model of events: for trials, the rarer result."""
    family = _family(model)
    if family == "PHReg":
        return float(np.sum(model.status))
    weights = getattr(model, "freq_weights", 1.0) * getattr(model, "var_weights", 1.0)
    if family == "Binomial":
        weights = weights * getattr(model.family, "n", 1.0) if hasattr(model, "family") else 1.0
        return float(min(np.sum(weights * outcome), np.sum(weights * (1 - outcome))))
    if family == "OrderedModel":
        return float(len(outcome) - np.bincount(outcome.astype(int)).max())
    return float(np.sum(weights * outcome)) if "Poisson" in family or "Neg" in family else None


def _sizes(model: Any) -> Floats:
    sizes = np.ones(len(model.exog)) * getattr(model, "iweights", 1) * getattr(model, "n_trials", 1)
    for name in ("offset", "exposure") if _family(model) == "Poisson" else ():
        if (logarithm := getattr(model, name, None)) is not None:  # so statsmodels keeps both
            sizes = sizes * np.exp(np.asarray(logarithm, float))
    return np.asarray(sizes)


def _skewness(result: Any, outcome: Floats, events: float | None, sizes: Floats) -> float:
    family = _family(result.model)
    if family in ("Gamma", "InverseGaussian", "Tweedie", *_DISPERSED):
        return float(2 * _residuals(result).std() / outcome.mean())  # as for a gamma law
    if not events:
        return 0.0
    rate = events / sizes.sum()
    if family == "PHReg":  # between a rare event's and, with no censoring, an exponential law's
        return float((1 + rate) / np.sqrt(rate))
    if family == "Poisson":
        return float(rate**-0.5)
    return float(max(1 - 2 * rate, 0.0) / np.sqrt(rate * (1 - rate)))


def _converged(result: Any) -> bool:
    if type(result.model).__name__ == "PHReg":  # it keeps no record
        score = result.model.score(result.params)
        return bool(abs(score @ np.asarray(result.cov_params()) @ score) < _STILL_RISING)
    record = getattr(result, "mle_retvals", None) or {}
    return bool(getattr(result, "converged", True) and record.get("converged", True))


def _pearson(result: Any) -> tuple[float, float] | None:
    model, df = result.model, float(result.df_resid)
    is_fixed = getattr(result, "cov_type", "") in ("nonrobust", "naive") and result.scale == 1
    alpha = getattr(getattr(model, "family", None), "alpha", 0.0)  # a GLM does not estimate it
    if not is_fixed or df < 1 or not (alpha or _family(model) in ("Poisson", "Binomial")):
        return None
    trials = getattr(getattr(model, "family", None), "n", 1) * getattr(model, "var_weights", 1)
    if _family(model) == "Binomial" and np.all(trials == 1):
        return None
    pearson = float(np.sum(getattr(model, "freq_weights", 1.0) * result.resid_pearson**2))
    return pearson / (1 + 3 * alpha), df / (1 + 3 * alpha)  # a kurtosis of 6·alpha costs it df
