"""Both bounds on every scale, at each end of a lopsided margin, from raw rows."""

import numpy as np
import pytest

import cbmframe as cbm

# The formula's outcome, the options, and the true effects: the null and the two margins.
SCALES = {
    "difference": ("y", {"min_effect": (-2, 5)}, (0, -2, 5)),
    "ratio": ("y", {"scale": "ratio", "min_effect": (0.7, 1.6)}, (1, 0.7, 1.6)),
    "geometric": ("log(y)", {"scale": "ratio", "min_effect": (0.1, 50)}, (1, 0.1, 50)),
    "standardized": ("y", {"scale": "standardized", "min_effect": (-1, 1.6)}, (0, -1, 1.6)),
}
# Each group's size and SD, and the correlation of pairs.
DESIGNS = {
    "even": ((30, 30), (2, 2), None),
    "small noisy reference": ((12, 40), (3, 1), None),
    "small noisy group": ((40, 12), (1, 3), None),
    "pairs": ((15, 15), (2, 2.5), 0.6),
    "close pairs": ((10, 10), (2, 2), 0.95),
}


def tables(scale, design, effect, studies):
    (outcome, options, _), (n, sd, correlation) = SCALES[scale], DESIGNS[design]
    shift = {
        "difference": effect,
        "ratio": 10 * (effect - 1),
        "geometric": np.log(abs(effect) or 1),
        "standardized": effect * np.sqrt(np.mean(np.square(sd))),
    }[scale]
    rng, arm = np.random.default_rng(7), np.repeat([0, 1], n)
    z = rng.normal(size=(studies, len(arm)))
    if correlation:
        z[:, n[0] :] = correlation * z[:, : n[0]] + np.sqrt(1 - correlation**2) * z[:, n[0] :]
    y = 10 + shift * arm + np.take(sd, arm) * z
    data = {
        "y": (np.exp(y) if scale == "geometric" else y).ravel(),
        "arm": np.tile(arm, studies),
        "id": np.tile(np.arange(len(arm)) % n[0], studies),
        "study": np.arange(studies).repeat(len(arm)),
    }
    paired = "id" if correlation else None
    test = cbm.DirectionalTest(
        f"{outcome} ~ arm | study", multiplicity="none", paired=paired, **options
    )
    return test.fit(data).to_pandas()


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize(
    "design", ["even", *(pytest.param(each, marks=pytest.mark.slow) for each in [*DESIGNS][1:])]
)
def test_both_bounds_hold_and_are_used(scale, design):
    null, *margins = SCALES[scale][2]
    # Levels are counted, since a row that passes as both is reported as only one of them.
    table = tables(scale, design, null, 20_000)
    claims = (table[["level_lower", "level_higher"]].min(axis=1) <= 0.05).mean()
    equals = [(tables(scale, design, each, 20_000).level_equal <= 0.05).mean() for each in margins]
    print(f"{scale}, {design}: false claims {claims:.4f}, false equal {np.round(equals, 4)}")
    assert 0.04 < claims <= 0.055
    assert all(0.008 < each <= 0.0305 for each in equals)
    assert sum(equals) <= 0.055


@pytest.mark.parametrize("scale", SCALES)
def test_a_plan_foresees_the_decisions(scale):
    outcome, options, (null, _, high) = SCALES[scale]
    effect = null + (0.1 if scale == "geometric" else 0.4) * (high - null)
    base = 10 if scale == "ratio" else None
    test = cbm.DirectionalTest(f"{outcome} ~ arm", **options)
    plan = test.operating_characteristics(effect, n=30, sd=2, base=base).iloc[0]
    seen = tables(scale, "even", effect, 5_000).decision
    for name in ("equal", "higher", "undecided"):
        assert plan[name] == pytest.approx((seen == name).mean(), abs=0.025)
    size = test.sample_size(null, sd=2, base=base)
    chances = [
        test.operating_characteristics(null, n=n, sd=2, base=base).equal[0]
        for n in (size - 1, size)
    ]
    assert chances[0] < 0.8 <= chances[1]
