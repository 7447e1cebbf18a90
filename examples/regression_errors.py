"""Error rates and power of logistic and Poisson slopes, and of models that statsmodels has fitted.

    python examples/regression_errors.py                  a quick look
    python examples/regression_errors.py --runs 1000      the manual's tables

Each study is run with no effect, and with one of about 2.5 standard errors, upwards and downwards
in turn. That effect is also the margin, so every "equal" is false. An error counts if the result
is `guaranteed`. The usual test is statsmodels' own, of the same rows.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

from cbmframe import Model

Rng = np.random.Generator


def arms(*sizes: int) -> pd.DataFrame:
    """`x` is the tested column, `z` a covariate that matters, and `id` a cluster."""
    x = np.arange(len(sizes)).repeat(sizes)
    return pd.DataFrame({"x": x, "z": np.random.default_rng(0).normal(size=len(x)), "id": 0})


def quantiles(count: int) -> Any:
    return stats.norm.ppf((np.arange(count) + 0.5) / count)


def line(count: int, skewed: bool = False) -> pd.DataFrame:
    x = np.exp(quantiles(count)) if skewed else quantiles(count)
    return arms(count).assign(x=(x - x.mean()) / x.std())


def clusters(count: int, spread: float = 0.0) -> pd.DataFrame:
    """Their sizes are lognormal, with a median of 4."""
    ids = np.arange(count).repeat(np.ceil(4 * np.exp(spread * quantiles(count))).astype(int))
    return arms(len(ids)).assign(x=ids % 2, id=ids)


def normal(rng: Rng, ids: Any) -> Any:
    """Of variance 1, a third of which is shared within a cluster."""
    shared = rng.normal(size=ids.max() + 1)[ids] if ids.any() else rng.normal(size=len(ids))
    return (shared + 2**0.5 * rng.normal(size=len(ids))) / 3**0.5


def binary(logit: float) -> Callable[[Any, Any], Any]:
    return lambda mean, u: 1 * (u < special.expit(logit + mean))


def counts(rate: float) -> Callable[[Any, Any], Any]:
    return lambda mean, u: stats.poisson.ppf(u, rate * np.exp(mean))


# Each law turns a linear predictor and a uniform draw into an outcome.
LAWS = {
    "normal": lambda mean, u: mean + special.ndtri(u),
    "gamma": lambda mean, u: np.exp(mean) * special.gammaincinv(2, u),
    "bursts": lambda mean, u: stats.nbinom.ppf(u, 1, 1 / (1 + 5 * np.exp(mean))),
    "grades": lambda mean, u: np.digitize(mean + special.logit(u), [-1, 0, 1]),
    "times": lambda mean, u: -np.log(u) * np.exp(-mean),
}
_F, _BINOMIAL, _POISSON = "y ~ x + z", sm.families.Binomial(), sm.families.Poisson()
_GAMMA = sm.families.Gamma(sm.families.links.Log())
FITS: dict[str, Callable[[pd.DataFrame], Any]] = {
    "HC0": lambda d: smf.ols(_F, d).fit(cov_type="HC0"),
    "HC1": lambda d: smf.ols(_F, d).fit(cov_type="HC1"),
    "HC2": lambda d: smf.ols(_F, d).fit(cov_type="HC2"),
    "clustered": lambda d: smf.ols(_F, d).fit(cov_type="cluster", cov_kwds={"groups": d["id"]}),
    "gamma GLM": lambda d: smf.glm(_F, d, family=_GAMMA).fit(),
    "logit": lambda d: smf.glm(_F, d, family=_BINOMIAL).fit(),
    "Poisson": lambda d: smf.glm(_F, d, family=_POISSON).fit(),
    "negative binomial": lambda d: smf.negativebinomial(_F, d).fit(disp=False),
    "GEE": lambda d: smf.gee(
        _F, "id", d, family=_BINOMIAL, cov_struct=sm.cov_struct.Exchangeable()
    ).fit(),
    "MixedLM": lambda d: smf.mixedlm(_F, d, groups="id").fit(),
    "ordinal": lambda d: OrderedModel.from_formula(_F, d, distr="logit").fit(
        disp=False, method="bfgs"
    ),
    "Cox": lambda d: smf.phreg(_F, d, status=1 * (d["y"] < 0.5)).fit(),
}


class Design(NamedTuple):
    """With `own` options, Model fits the rows itself, and `fit` is only the usual method."""

    name: str
    fit: str
    rows: pd.DataFrame
    law: Callable[[Any, Any], Any]
    own: dict[str, str] | None = None

    def study(self, rng: Rng, effect: float) -> pd.DataFrame:
        rows = self.rows
        uniform = special.ndtr(normal(rng, rows["id"].to_numpy()))
        return rows.assign(y=self.law((effect * rows["x"] + 0.5 * rows["z"]).to_numpy(), uniform))

    def usual(self, rows: pd.DataFrame) -> tuple[Any, float, float]:
        """The fit, and the tested coefficient's standard error and p-value."""
        with warnings.catch_warnings(record=True, action="ignore"):
            fit = FITS[self.fit](rows)
            at = list(fit.model.exog_names).index("x")
            return fit, np.asarray(fit.bse)[at], np.asarray(fit.pvalues)[at]

    def margins(self, effect: float) -> tuple[float, float]:
        """The true effect on the result's scale, and a margin on the other side that is far off."""
        ends = np.sort([effect, -10 * np.sign(effect)])
        if self.own and self.own.get("scale") == "difference":
            mean, grid = (
                effect * self.rows["x"] + 0.5 * self.rows["z"],
                (np.arange(2000) + 0.5) / 2000,
            )
            risk = self.law(mean.to_numpy()[:, None], grid).mean(axis=1)
            return tuple(np.sort([effect * np.mean(risk * (1 - risk)), -0.99 * np.sign(effect)]))
        return tuple(ends if self.law is LAWS["normal"] else np.exp(ends))


def measured(design: Design, runs: int) -> dict[str, float]:
    rng = np.random.default_rng(1)
    se = np.nanmedian([design.usual(design.study(rng, 0))[1] for _ in range(min(runs, 15))])
    se = min(se, 2.0)  # a pilot with no events in an arm has a vast one
    found = np.zeros((runs, 2, 4))
    for effect, slots in (
        (0.0, found[:, 0]),
        (2.5 * se, found[:, 1][::2]),
        (-2.5 * se, found[:, 1][1::2]),
    ):
        margins = design.margins(effect) if effect else None
        model = Model(
            _F if design.own else None, compare="x", min_effect=margins, **design.own or {}
        )
        for slot in slots:
            rows = design.study(rng, effect)
            try:
                fit, _, p = design.usual(rows)
                slot[0] = p < 0.05
                result = model.fit(rows if design.own else fit)
            except ValueError:  # either fit has failed, which decides nothing
                continue
            row = result.to_pandas().iloc[0]
            claims = min(row["level_lower"], row["level_higher"]) <= 0.05
            slot[1:] = claims, row["level_equal"] <= 0.05, result.guaranteed
    (usual, usual_power), (claims, power), (_, equal), (kept, kept_there) = found.T
    return {
        "claims": np.mean(claims * kept),
        "usual size": usual.mean(),
        "equal, up": np.mean((equal * kept_there)[::2]),
        "equal, down": np.mean((equal * kept_there)[1::2]),
        "guaranteed": kept.mean(),
        "power": power.mean(),
        "usual power": usual_power.mean(),
    }


_NORMAL, _ODDS, _RATES = LAWS["normal"], {"scale": "odds"}, {"distribution": "poisson"}
_RISKS = {"distribution": "binomial", "scale": "difference"}
DESIGNS = [
    Design("own: 30 rows, 15 events", "logit", line(30), binary(0), _ODDS),
    Design("own: 200 rows, 10 events, skewed x", "logit", line(200, True), binary(-3), _ODDS),
    Design("own: risk, 60 rows, 17 events", "logit", line(60), binary(-1), _RISKS),
    Design("own: 20 rows, 10 events", "Poisson", line(20), counts(0.45), _RATES),
    Design("own: 50 rows, 55 events, skewed x", "Poisson", line(50, True), counts(1), _RATES),
    Design("5 and 50", "HC2", arms(50, 5), _NORMAL),
    Design("200 rows, skewed x", "HC1", line(200, True), _NORMAL),
    Design("30 and 30", "HC0", arms(30, 30), _NORMAL),
    Design("50 unequal clusters", "clustered", clusters(50, 1), _NORMAL),
    Design("50 unequal clusters", "MixedLM", clusters(50, 1), _NORMAL),
    Design("50 unequal clusters", "GEE", clusters(50, 0.7), binary(-0.5)),
    Design("8 and 8", "gamma GLM", arms(8, 8), LAWS["gamma"]),
    Design("30 and 30", "negative binomial", arms(30, 30), LAWS["bursts"]),
    Design("40 and 40, 25 events", "logit", arms(40, 40), binary(-0.8)),
    Design("30 and 470, 28 events", "logit", arms(470, 30), binary(-2.9)),
    Design("5 and 95, 28 events", "Poisson", arms(95, 5), counts(0.25)),
    Design("50 rows, 28 events, skewed x", "Poisson", line(50, True), counts(0.5)),
    Design("18 and 18", "ordinal", arms(18, 18), LAWS["grades"]),
    Design("30 and 30, 25 events", "Cox", arms(30, 30), LAWS["times"]),
    Design("6 and 64, 28 events", "Cox", arms(64, 6), LAWS["times"]),
    Design("40 and 160, 80 events", "Cox", arms(160, 40), LAWS["times"]),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2, help="studies of each design")
    parser.add_argument("--only", default="", help="a part of a design's name")
    given = parser.parse_args()
    for design in DESIGNS:
        if given.only in (name := f"{design.fit}, {design.name}"):
            found = measured(design, given.runs)
            print(
                f"{name}: {'; '.join(f'{k} {100 * x:.1f}' for k, x in found.items())}", flush=True
            )


if __name__ == "__main__":
    main()
