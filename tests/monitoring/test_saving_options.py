"""Under any combination of options, a monitor that is saved and loaded goes on unchanged."""

import inspect

import numpy as np
import pandas as pd
import pytest

import cbmframe as cbm

SIZE, CASES, AT_ONCE = 96, 240, 20
LABELS = {
    "text": ["old", "new", "Next one"],
    "numbers": [0.5, 2, 10],
    "dates": list(pd.date_range("2026-03-01", periods=3)),
}
# Options that every monitor refuses.
REFUSED = {"cluster", "weights", "counts"}
REGIONS = ("lower", "equal", "higher")


def choices(labels, anova):
    """Values for each option of an estimator, and then of `sequential`."""
    first, second = labels[:2]

    def by_group(*values):
        return dict(zip(labels, values, strict=False))

    options = {
        "alpha": [0.1, 1e-4],
        "beta": [0.2],
        "min_effect": [0.5, (-0.4, 0.9), "30%", {"y": 1.0}],
        "scale": ["difference", "ratio"],
        "null": [0.9, {"y": 1.1}],
        "distribution": ["normal", "skewed", "binomial", "poisson", {"y": "skewed"}],
        "success": ["w", {"answer": "l"}],
        "control": [second, {"arm": second}],
        "order": [labels[::-1], {"arm": labels}],
        "compare": ["arm", ["arm"]],
        "wide": [True],
        "paired": ["id"],
        "variance": ["welch", "pooled", "conservative", "split", "stein"],
        "sigma": [1.5, by_group(1, 2, 1.5), {"y": 1.2}],
        "split": [4, by_group(3, 5, 4), 0.25],
        "stein_tail": [0.1],
        "multiplicity": ["none", [1, 2, 3], [1, 2], {"y": 2, "z": 1}],
        "alternative": ["higher", "less"],
        "rule": ["joint", "pairwise"],
        "priors": [(0.2, 0.5, 0.3)],
        "omega0": [0.5],
        "as_published": [True],
        "restrictions": [0.01, dict.fromkeys(REGIONS, 0.02)],
        "risk": [0.05],
        "multipliers": ["least-divergent", dict(zip(REGIONS, (30, 20, 30), strict=True))],
        "losses": [(1, 2)],
    }
    if anova:
        named = {"mine": {first: -1, second: 1}}
        options["contrasts"] = ["all", "successive", "trend", "monotone", named, {"arm": "all"}]
    sampling = {
        "max_n": [24],
        "every": [3, by_group(2, 1, 1)],
        "stop": ["all"],
        "streams": [3, ["west", "east"]],
        "min_n": [5],
        "early_claims": [True],
    }
    return options, sampling


def test_every_option_is_drawn():
    options, sampling = choices(LABELS["text"], anova=True)
    for offered, drawn in ((cbm.Anova, options), (cbm.Anova("y ~ arm").sequential, sampling)):
        assert set(inspect.signature(offered).parameters) - REFUSED - {"formula"} == set(drawn)
    assert set(inspect.signature(cbm.DirectionalTest).parameters) <= {*options, *REFUSED, "formula"}


def rows_of(rng, labels, paired):
    row = np.arange(SIZE)
    arm = np.append(row[:6] % len(labels), rng.integers(len(labels), size=SIZE - 6) % len(labels))
    arm = row % 2 if paired else np.where((row > 5) & (rng.random(SIZE) < 0.3), 0, arm)
    y = rng.gamma(4 + arm, 0.5)
    columns = {
        "arm": pd.Series(labels)[arm].to_numpy(),
        "site": np.array(["west", "east"])[row // 6 % 2],
        "id": row // 2,
        "y": y,
        "z": np.where(rng.random(SIZE) < 0.1, np.nan, rng.gamma(3, size=SIZE)),
        "won": 1 * (y > 2),
        "tries": 3 + row % 4,
        "answer": np.where(y > 2, "w", "l"),
    }
    return pd.DataFrame(columns | {name: rng.gamma(4, size=SIZE) for name in LABELS["text"]})


def drawn_study(rng):
    def pick(values):
        return values[rng.integers(len(values))]

    anova = rng.random() < 0.6
    kind = pick(list(LABELS))
    wide = rng.random() < 0.2
    labels = LABELS["text" if wide else kind][: 3 if anova else 2]
    options, sampling = (
        {name: pick(values) for name, values in each.items() if rng.random() < chance}
        for each, chance in zip(choices(labels, anova), (0.13, 0.3), strict=True)
    )
    options["wide"] = wide
    left = pick(["y", "y", "y + z", "log(y)", "won"])
    if "success" in options:
        left = "answer"
    elif options.get("distribution") in ("binomial", "poisson"):
        left = pick(["won", "won / tries"])
    formula = f"{left} ~ {pick(['arm'] if anova else ['arm', 'arm', '1'])}"
    if wide:
        formula = " + ".join(f"Q('{label}')" for label in labels) + " ~ 1"
    formula += " | site" * ("streams" in sampling or rng.random() < 0.2)
    test = (cbm.Anova if anova else cbm.DirectionalTest)(formula, **options)
    return test, sampling, rows_of(rng, labels, "paired" in options)


@pytest.mark.parametrize("seed", range(CASES // AT_ONCE))
def test_a_saved_monitor_goes_on_unchanged(seed, tmp_path):
    rng, path, done = np.random.default_rng(seed), tmp_path / "monitor.json", 0
    while done < AT_ONCE:
        try:
            test, sampling, rows = drawn_study(rng)
            batches = np.split(np.arange(SIZE), [rng.integers(12, 40), rng.integers(40, SIZE)])
            kept = test.sequential(**sampling)
            expected = [kept.update(rows.iloc[batch]) for batch in batches]
        except cbm.CbmError:  # options that conflict
            continue
        monitor, done = test.sequential(**sampling), done + 1
        for batch, result in zip(batches, expected, strict=True):
            monitor.save(path)
            monitor = cbm.load(path)
            found = monitor.update(rows.iloc[batch])
            pd.testing.assert_frame_equal(found.to_pandas(), result.to_pandas(), check_exact=True)
            assert (found.guaranteed, found.n_obs) == (result.guaranteed, result.n_obs), test
        monitor.save(path)
        again = cbm.load(path).result
        if test.restrictions is test.risk is test.multipliers is None:  # the others simulate
            assert str(again) == str(kept.result), (test, sampling)
