"""No summary prints an interval that seems to contradict its decision, unless it says why."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cbmframe as cbm

# Each scale's null and margins, and the min_effect that gives them.
SCALES = {
    "difference": (0.0, -1.0, 1.0, 1.0),
    "ratio": (1.0, 0.9, 1.1, (0.9, 1.1)),
    "standardized": (0.0, -1.0, 1.0, 1.0),
}
ROUNDS = 1
RULES = ("joint", "pairwise", "worst-case")
SIDES = ("two-sided", "higher", "lower")


def _rows(rng, groups, n):
    group = np.tile(np.arange(groups), n)
    means = 10 + rng.normal(0, rng.choice([0.15, 0.6]), groups)
    return {"g": np.array(list("abcd"))[group], "y": rng.normal(means[group])}


def _printed(summary):
    """Each row's decision and the ends of its interval, read from the printed cells."""
    table = next(each for each in summary.tables if "interval" in " ".join(each.header).lower())
    place = next(at for at, name in enumerate(table.header) if name.lower().endswith("interval"))
    for row in table.rows:
        text = row[place].replace(",", "")
        ends = [float(each) for each in re.findall(r"-?[\d.]+(?:e[-+]?\d+)?", text)]
        low = [-np.inf] * (text.startswith("up to") or not ends)
        yield row[table.header.index("Decision")], *[*low, *ends, np.inf][:2]


def _signs(summary, scale, has_margin):
    """The contradictions that a reader would see, by the words that must explain each."""
    null, least, most, _ = SCALES[scale]
    found = set()
    for decision, low, high in _printed(summary):
        assert not (decision == "higher" and high < null) and not (
            decision == "lower" and low > null
        )
        if decision in ("lower", "higher") and low < null < high:
            found.add("includes")
        if decision == "equal" and has_margin and (low < least or high > most):
            found.add("passes a margin")
        if decision == "undecided" and (low > null or high < null):
            found.add("leaves out")
        if decision == "undecided" and has_margin and least < low and high < most:
            found.add("within the margins")
    return found


def _check(result, scale, has_margin):
    summary = result.summary()
    signs = _signs(summary, scale, has_margin)
    about = " ".join(each for each in summary.paragraphs if "the interval " in each.lower())
    overlaps = any("overlap" in note for note in summary.notes)
    for sign in signs:
        assert sign in about or (overlaps and sign in ("leaves out", "within the margins")), summary
    return signs


@pytest.mark.parametrize("multiplicity", ["equal", "stepdown", "fdr", "divergence", "none"])
def test_a_fixed_sample_explains_every_contradiction(multiplicity):
    rng, seen = np.random.default_rng(1), set()
    for rule, scale, side, has_margin in itertools.product(RULES, SCALES, SIDES, (True, False)):
        if multiplicity == "divergence" and rule == "worst-case":
            continue
        for _ in range(ROUNDS):
            estimator = cbm.Anova(
                "y ~ g",
                rule=rule,
                scale=scale,
                alternative=side,
                multiplicity=multiplicity,
                min_effect=SCALES[scale][3] if has_margin else None,
                beta=rng.choice([0.005, 0.05, 0.2]),
            )
            rows = _rows(rng, rng.choice([2, 4, 4]), rng.choice([12, 40]))
            seen |= _check(estimator.fit(rows), scale, has_margin)
    assert "passes a margin" in seen
    assert ("includes" in seen) == (multiplicity == "stepdown")


@pytest.mark.parametrize("rule", RULES[:2])
def test_a_monitor_explains_every_contradiction(rule):
    rng, seen = np.random.default_rng(2), set()
    for scale, side in itertools.product(("difference", "ratio"), SIDES[:2]):
        options = {"rule": rule, "scale": scale, "alternative": side}
        monitor = cbm.Anova("y ~ g", min_effect=SCALES[scale][3], **options).sequential()
        rows = pd.DataFrame(_rows(rng, 4, 80))
        for start in range(0, len(rows), 40):
            seen |= _check(monitor.update(rows[start : start + 40]), scale, has_margin=True)
    assert "passes a margin" in seen


def test_step_down_names_the_row_in_every_format():
    test = cbm.DirectionalTest(rule="worst-case", multiplicity="stepdown")
    result = test.fit_estimates([5.0, 2.1], 1.0, df=1000, labels=["first", "second"])
    assert result.all("higher") and result.confint()["lower"][1] < 0
    summary = result.summary()
    for text in (str(summary), summary.to_html(), summary.to_markdown(), summary.to_latex()):
        assert re.search(r"second, the interval includes 0.*step-down", " ".join(text.split()))


@pytest.mark.parametrize("side", SIDES)
def test_a_lone_equivalence_prints_the_interval_of_its_two_tests(side):
    values = np.random.default_rng(0).normal(size=20)
    values = (values - values.mean()) / stats.sem(values) * 0.4 + 0.25
    test = cbm.DirectionalTest("y ~ 1", rule="worst-case", min_effect=1, alternative=side)
    result = test.fit({"y": values})
    ((decision, *ends),) = _printed(result.summary())
    assert decision == "equal" and "90% interval" in result.summary().verdict
    assert ends == pytest.approx(stats.t.interval(0.9, 19, 0.25, 0.4), abs=0.006)
    if side == "two-sided":
        wider = result.confint()[["lower", "upper"]].to_numpy()[0]
        assert wider == pytest.approx(stats.t.interval(0.95, 19, 0.25, 0.4)) and wider[1] > 1


def test_a_model_explains_every_contradiction():
    rng, seen = np.random.default_rng(3), set()
    for has_margin in (True, False) * 20:
        model = cbm.Model("y ~ g", min_effect=1.0 if has_margin else None)
        seen |= _check(model.fit(_rows(rng, 4, 30)), "difference", has_margin)
    assert {"includes", "passes a margin"} <= seen
