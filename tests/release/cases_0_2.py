"""The cases for what release 0.2.0 added.

A monitor's rows come in complete rounds or in batches sorted by arm, except in the cases named
"interleaved". Cases named "simulated" depend on a stream of random numbers.
"""

import contextlib
from functools import partial

import pandas as pd
from release_cases import (
    CASES,
    CONTRASTS,
    LIBRARIES,
    A,
    C,
    D,
    Row,
    Study,
    add,
    claims,
    counted,
    decided,
    drawn,
    essentials,
    finish,
    fit,
    live,
    members,
    plan,
    planned,
    read,
    report,
    resumed,
    shell,
)
from release_data import (
    ALIKE,
    ANSWERS,
    CODED,
    COUNTS,
    DOSES,
    FEW_COUNTS,
    GAPS,
    LATER_FILES,
    LONG_ONE,
    LONG_THREE,
    LONG_TWO,
    MIXED_ONE,
    MIXED_THREE,
    MIXED_TWO,
    ONE,
    SCHOOLS,
    SHARES,
    SPARSE,
    SUMMARY,
    THREE,
    TINY,
    TWO,
    UNEQUAL,
    WIDE,
    blanked,
    clustered,
    long_counts,
    only,
    outcomes,
    part,
    ranks,
    relabelled,
    study,
    take,
    uniform,
    widened,
    with_effects,
)
from release_record import Words, cbm, refusal, since
from scipy import stats

# The words that an option takes. The cases must give each, and may leave a default unsaid.
MEANS = {
    "scale": "ratio standardized",
    "distribution": "normal binomial poisson skewed",
    "alternative": "higher lower greater less",
    "variance": "welch calibrated conservative pooled moderated split stein",
    "multiplicity": "stepdown fdr divergence none",
    "rule": "pairwise",
}
CHOICES = {
    "cbmframe.Anova": MEANS
    | {
        "contrasts": "successive all control trend monotone",
        "multipliers": "least-divergent",
    },
    "cbmframe.DirectionalTest": MEANS,
    "cbmframe.CompoundTest": {
        "expected": "independence homogeneity hardy-weinberg poisson binomial benford",
        "statistic": "likelihood-ratio cressie-read freeman-tukey reverse-likelihood neyman "
        "bounded gaussian optimal",
        "method": "exact moments simulate A B C D",
    },
    "Anova result.plot": {"kind": "means interaction differences overview"},
    "CompoundTest result.plot": {"kind": "counts residuals"},
}
# Flags that `monitor create` lists and then refuses.
ONLY_REFUSED = {"command monitor create anova --paired"} | {
    f"command monitor create {kind} --{flag}"
    for kind in ("anova", "directional")
    for flag in ("cluster", "weights", "counts")
}


def offered(target, names):
    """The members that apply to this result. A later release may lift a refusal."""
    found = {}
    for name in names.split():
        with contextlib.suppress(cbm.CbmError):
            found |= members(target, name)
    return found


def intervals(result):
    frame = result.confint(0.8)
    return {"at 80%": frame[["lower", "upper"]], "level": result.confint().attrs["level"]}


def whole(result):
    """Every number of a fixed sample."""
    found = decided(result) | intervals(result)
    found |= offered(result, "groups letters divergences multipliers error_rates")
    if isinstance(result.target, cbm.AnovaResult):
        with contextlib.suppress(cbm.CbmError):
            table = result.classical(n_resamples=99)
            found["classical"] = table[table["test"].isin(["F", "Welch"])].reset_index(drop=True)
    return found


# Fixed samples

DIFFERENT_SDS = THREE | {
    "y": [round(10 + (y - 10) * (1, 2, 4)[i % 3], 3) for i, y in enumerate(THREE["y"])]
}
FIVE = study(30, 25, {1: 0, 2: 0.2, 3: 0.9, 4: 1, 5: 2})
GENES = study(31, 120, {"a": 0, "b": 0.5})
GENES["gene"] = [i % 24 for i in GENES["id"]]
GENES["y"] = [
    round((y - 10) * (1 + k % 4 / 3) + 4 * (g == "b" and k < 6), 3)
    for y, g, k in zip(GENES["y"], GENES["g"], GENES["gene"], strict=True)
]
GENES = only(GENES, "y", "g", "gene")
LOPSIDED = take(MIXED_TWO, [i for i in range(160) if i % 2 or i < 50])
FEW = part(MIXED_TWO, 0, 16)
SUBJECTS = with_effects(part(MIXED_THREE, 0, 72), "id", 32)
SUBJECTS["period"] = [(i + i // 3) % 3 + 1 for i in range(72)]
GROWTH = with_effects(study(33, 20, {0: 0, 1: 0.5, 2: 1.1, 3: 1.4}), "id", 34)
GROWTH = {"y": GROWTH["y"], "time": GROWTH["g"], "subject": GROWTH["id"], "arm": GROWTH["site"]}
PLOTS = study(35, 12, {0.0: 0, 0.2: 0.8, 0.4: 1.5})
PLOTS["block"] = [(i - 1) // 2 for i in PLOTS["id"]]
PLOTS = only(with_effects(PLOTS, "id", 36), "y", "g", "site", "block")
NO_CELL = take(THREE, [i for i in range(180) if i % 6 != 5])
TOTALS = {"g": ["a", "b", "c"], "e": [24, 45, 30], "t": [300, 310, 280]}
TWO_TOTALS = part(TOTALS, 0, 2)

# fmt: off
# Each of these is given to both estimators.
SHARED_OPTIONS = {
    "ratio": Row("y ~ g", scale="ratio"),
    "percent": Row("y ~ g", min_effect="5%", control="b"),
    "geometric means": Row("log(amount) ~ g", scale="ratio", min_effect=(0.8, 1.25)),
    "standardized": Row("y ~ g", scale="standardized", min_effect=0.5),
    "range": Row("y ~ g", min_effect=(-0.4, 0.9), null=0.1),
    "higher": Row("y ~ g", alternative="higher", min_effect=0.6),
    "lower": Row("z ~ g", alternative="lower"),
    "greater": Row("hit ~ g", alternative="greater"),
    "less": Row("z ~ g", alternative="less", scale="ratio", null=1.01),
    "normal": Row("amount ~ g", distribution="normal"),
    "skewed": Row("amount ~ g", distribution="skewed", min_effect=1),
    "binomial": Row("hit ~ g", distribution="binomial", min_effect=0.2),
    "binomial totals": Row("cured / trials ~ g", distribution="binomial", min_effect="15%"),
    "poisson": Row("faults ~ g", distribution="poisson", min_effect=0.8),
    "exposures": Row("falls / years ~ g", distribution="poisson", scale="ratio"),
    "success": Row("status ~ g", success="won"),
    "ratio of sums": Row("amount / times ~ g"),
    "calibrated": Row("y ~ g", variance="calibrated", min_effect=0.6),
    "conservative": Row("y ~ g", variance="conservative"),
    "stepdown": Row("y + z ~ g", multiplicity="stepdown", min_effect=0.6),
    "fdr": Row("y ~ g | site", multiplicity="fdr", min_effect=0.8),
    "divergence": Row("y + z ~ g", multiplicity="divergence", min_effect=0.6),
    "weights": Row("y ~ g", weights="w"),
    "counts": Row("stars ~ g", counts="times", min_effect=0.3),
    "compare": Row("y ~ x + g", compare="g"),
    "by outcome": Row("y + status + faults ~ g", min_effect={"y": "5%", "status": 0.2, "faults": 1},
                      success={"status": "won"}, distribution={"faults": "poisson"},
                      null={"faults": 0.1}),
}
for title, kind, data in (("anova", A, MIXED_THREE), ("directional", D, MIXED_TWO)):
    add(f"{title} option", partial(fit, whole, kind), {
        name: Row(*row.arguments, data, **row.keywords) for name, row in SHARED_OPTIONS.items()})

add("scale", partial(fit, whole), {
    "ratio, pooled": Row(A, "y ~ g", DOSES, scale="ratio", variance="pooled", contrasts="all"),
    "ratio, known SD": Row(D, "y ~ g", TWO, scale="ratio", sigma=1),
    "ratio, pairs": Row(D, "y ~ g", TWO, min_effect="5%", paired="id"),
    "ratio, covariate": Row(D, "y ~ g + x", TWO, scale="ratio"),
    "ratio, trend of logs": Row(A, "log(y) ~ g", DOSES, scale="ratio", contrasts="trend"),
    "ratio, base 2": Row(D, "log2(y) ~ g", TWO, min_effect="10%", paired="id"),
    "ratio, equal": Row(D, "y ~ g", ALIKE, min_effect="10%"),
    "standardized, one mean": Row(D, "I(y - 10) ~ 1", ONE, scale="standardized"),
    "standardized, pairs": Row(D, "y ~ g", TWO, scale="standardized", paired="id"),
    "standardized, covariate": Row(A, "y ~ g + x", THREE, scale="standardized"),
    "standardized, unlike SDs": Row(A, "y ~ g", DIFFERENT_SDS, scale="standardized"),
    "standardized, null": Row(D, "y ~ g", TWO, scale="standardized", null=0.2, variance="pooled"),
    "by outcome": Row(D, "y + z ~ g", TWO, scale={"y": "ratio", "z": "standardized"}),
    "sigma by outcome": Row(D, "y + z ~ g", TWO, sigma={"y": 1, "z": 1.3}),
    "range, pairwise": Row(D, "y ~ g", ALIKE, min_effect=(-0.5, 0.8), rule="pairwise"),
})
add("rates", partial(fit, whole), {
    "one proportion": Row(D, "hit ~ 1", MIXED_ONE, null=0.25, min_effect=0.15),
    "one count": Row(D, "faults ~ 1", MIXED_ONE, null=2, distribution="poisson", min_effect=0.5),
    "one total": Row(D, "e / t ~ 1", part(TOTALS, 0, 1), null=0.05, distribution="binomial"),
    "yes and no": Row(D, "answer ~ g", MIXED_TWO, min_effect="25%"),
    "pairs": Row(D, "hit ~ g", MIXED_TWO, paired="id", min_effect=0.2),
    "pairs, ratio": Row(D, "hit ~ g", MIXED_TWO, paired="id", scale="ratio"),
    "pairs of counts": Row(D, "faults ~ g", MIXED_TWO, paired="id", distribution="poisson"),
    "a row an arm": Row(A, "e / t ~ g", TOTALS, distribution="binomial", control="a"),
    "a row an arm, poisson": Row(A, "e / t ~ g", TOTALS, distribution="poisson", min_effect=0.05),
    "equal": Row(D, "e / t ~ g", {"g": ["a", "b"], "e": [5010, 5060], "t": [100_000] * 2},
                 distribution="binomial", min_effect="10%"),
    "trend": Row(A, "hit ~ g", MIXED_THREE, order=list("abc"), contrasts="trend"),
    "stepdown": Row(A, "hit ~ g", MIXED_THREE, multiplicity="stepdown"),
    "fdr": Row(D, "faults ~ g | block", MIXED_TWO, distribution="poisson", multiplicity="fdr"),
    "counts": Row(D, "hit ~ g", MIXED_TWO, counts="times"),
    "weights": Row(D, "hit ~ g", MIXED_TWO, weights="w"),
    "covariate": Row(D, "hit ~ g + x", MIXED_TWO, variance="welch"),
    "blocks": Row(D, "hit ~ g + site", MIXED_TWO),
    "adjusted totals": Row(D, "cured / trials ~ g + site", MIXED_TWO, distribution="binomial"),
    "factorial": Row(A, "hit ~ g * site", MIXED_TWO),
})
add("ratio of sums", partial(fit, whole, D), {
    "lift": Row("amount / times ~ g", MIXED_TWO, min_effect="20%"),
    "one": Row("y / times ~ 1", MIXED_ONE, null=4),
    "pairs": Row("y / times ~ g", MIXED_TWO, paired="id"),
    "covariate": Row("y / times ~ g + x", MIXED_TWO),
    "gaps": Row("y / times ~ g | site", blanked(MIXED_TWO, y={1, 8}, times={2})),
})
add("family", partial(fit, whole), {
    "letters": Row(A, "y ~ g", FIVE, contrasts="all"),
    "stepdown, all pairs": Row(A, "y ~ g", FIVE, contrasts="all", multiplicity="stepdown"),
    "stepdown, control": Row(A, "y ~ g", FIVE, control=1, multiplicity="stepdown",
                             variance="pooled", alternative="higher"),
    "monotone": Row(A, "y ~ g", FIVE, contrasts="monotone"),
    "monotone, unequal": Row(A, "y ~ g", UNEQUAL, contrasts="monotone", order=list("abc"),
                             multiplicity="stepdown"),
    "least divergent": Row(A, "y ~ g", UNEQUAL, multipliers="least-divergent"),
    "weights by comparison": Row(A, "y ~ g", DOSES, multiplicity={"1 vs 0.5": 3, "2 vs 1": 1}),
    "weights by outcome": Row(D, "y + z ~ g", TWO, multiplicity={"y": 3, "z": 1}),
    "moderated": Row(D, "y ~ g | gene", GENES, variance="moderated", multiplicity="fdr"),
    "moderated anova": Row(A, "y ~ g | gene", GENES, variance="moderated", min_effect=3),
    "calibrated": Row(D, "y ~ g | gene", GENES, variance="calibrated", multiplicity="stepdown"),
})
add("factorial", partial(fit, whole, A), {
    "two factors": Row("y ~ g * site", THREE),
    "pooled": Row("y ~ g * site", UNEQUAL, variance="pooled", min_effect=1.2),
    "unbalanced": Row("y ~ g * site", UNEQUAL, multiplicity="stepdown"),
    "three factors": Row("y ~ g * site * C(block)", TWO, variance="pooled"),
    "additive": Row("y ~ C(block) + g + site", THREE, compare=["g", "site"]),
    "interaction only": Row("y ~ g * site", THREE, compare="g:site"),
    "by column": Row("y ~ g * site", THREE, order={"g": list("cba")}, contrasts={"g": "trend"},
                     control={"site": "south"}),
    "covariate": Row("y ~ g * site + x", THREE, variance="pooled"),
    "streams": Row("y ~ g * site | block", TWO),
    "geometric means": Row("log(y) ~ g * site", TWO, scale="ratio"),
    "standardized": Row("y ~ g * site", TWO, scale="standardized"),
    "weights": Row("y ~ g * site", MIXED_TWO, weights="w"),
    "slopes, pooled": Row("y ~ g * x", THREE, variance="pooled", control="a"),
    "slopes, robust": Row("y ~ g * x", THREE, variance="welch"),
    "slopes, unequal groups": Row("y ~ g * x", UNEQUAL),
    "randomised blocks": Row("y ~ g + C(id)", SUBJECTS),
    "covariate, robust": Row("y ~ g + x + site", DIFFERENT_SDS, variance="welch"),
})
add("related rows", partial(fit, whole), {
    "clusters": Row(D, "y ~ g", SCHOOLS, cluster="school", min_effect=0.6),
    "clusters in the formula": Row(A, "y ~ g + x + (1 | school)", SCHOOLS),
    "clusters, three arms": Row(A, "y ~ g", clustered(37, THREE, 6), cluster="school",
                                multiplicity="stepdown"),
    "clusters, weights": Row(D, "y ~ g", SCHOOLS, cluster="school", weights="w"),
    "clusters, counts": Row(D, "y ~ g", SCHOOLS, cluster="school", counts="times"),
    "clusters, 0/1": Row(D, "hit ~ g", SCHOOLS, cluster="school"),
    "clusters, ratio": Row(D, "y ~ g", SCHOOLS, cluster="school", scale="ratio"),
    "clusters, ratio of sums": Row(D, "y / times ~ g", SCHOOLS, cluster="school"),
    "clusters, one mean": Row(D, "y ~ 1", SCHOOLS, cluster="school", null=10),
    "repeated measures": Row(A, "y ~ g", SUBJECTS, paired="id"),
    "repeated measures, gaps": Row(A, "y ~ g", blanked(SUBJECTS, y={4, 20, 33}), paired="id",
                                   order=list("abc"), contrasts="trend"),
    "repeated measures, 0/1": Row(A, "hit ~ g", MIXED_THREE, paired="id"),
    "crossover": Row(A, "y ~ g + C(period)", SUBJECTS, paired="id", control="a"),
    "growth curves": Row(A, "y ~ arm * time", GROWTH, cluster="subject"),
    "gains": Row(A, "y ~ arm * C(time)", GROWTH, cluster="subject"),
    "split plot": Row(A, "y ~ site * C(g) + C(block)", PLOTS, cluster=["block", "site"],
                      contrasts={"g": "trend"}),
    "weights, covariate": Row(A, "y ~ g + x", MIXED_THREE, weights="w"),
    "counts, covariate": Row(A, "y ~ g + x", MIXED_THREE, counts="times", variance="pooled"),
})
add("wide", partial(fit, whole), {
    "groups": Row(A, "a + b + c ~ 1", widened(THREE), wide=True),
    "dot": Row(A, ". ~ 1", widened(THREE) | {"a": THREE["y"][:90:3]}, wide=True, control="a"),
    "two": Row(D, "b + a ~ 1", widened(TWO), wide=True, min_effect="5%"),
    "pairs": Row(D, "a + b ~ 1", widened(TWO) | {"id": list(range(60))}, wide=True, paired="id"),
    "repeated measures": Row(A, "a + b + c ~ 1", widened(SUBJECTS) | {"id": list(range(24))},
                             wide=True, paired="id"),
})
add("hard data", partial(fit, whole), {
    "amounts": Row(D, "amount ~ g", MIXED_TWO, min_effect="30%"),
    "amounts, unequal groups": Row(D, "amount ~ g", LOPSIDED),
    "amounts, pairs": Row(D, "amount ~ g", MIXED_TWO, paired="id"),
    "amounts, covariate": Row(D, "amount ~ g + x", LOPSIDED),
    "amounts, weights": Row(D, "amount ~ g", MIXED_TWO, weights="w", distribution="skewed"),
    "amounts, clusters": Row(D, "amount ~ g", SCHOOLS, cluster="school"),
    "amounts, standardized": Row(D, "amount ~ g", LOPSIDED, scale="standardized"),
    "amounts, few": Row(D, "amount ~ 1", part(MIXED_ONE, 0, 12), null=1, distribution="skewed"),
    "amounts, called normal": Row(D, "amount ~ 1", MIXED_ONE, null=4, distribution="normal"),
    "mostly zeros": Row(A, "spend ~ g", MIXED_THREE, multiplicity="stepdown"),
    "ratings": Row(A, "stars ~ g", MIXED_THREE, min_effect=0.6),
    "ratings, few": Row(D, "stars ~ g", FEW),
    "bursts": Row(D, "bursts ~ g", MIXED_TWO),
    "bursts, called poisson": Row(D, "bursts ~ g", MIXED_TWO, distribution="poisson"),
    "rare events": Row(D, "rare ~ g", LOPSIDED, min_effect=0.15),
    "rare events, covariate": Row(D, "rare ~ g + x", LOPSIDED),
    "no events": Row(D, "e / t ~ g", TWO_TOTALS | {"e": [0, 9]}, distribution="binomial"),
    "no events, ratio": Row(D, "e / t ~ g", TWO_TOTALS | {"e": [9, 0]}, distribution="poisson",
                            scale="ratio"),
    "ratio to nearly 0": Row(A, "I(y - 10) ~ g", THREE, scale="ratio", control="c"),
    "tiny groups, calibrated": Row(A, "y ~ g", TINY, variance="calibrated"),
    "tiny groups, stepdown": Row(A, "y ~ g", TINY, multiplicity="stepdown"),
    "unlike SDs, pooled": Row(A, "y ~ g", take(DIFFERENT_SDS, [
        i for i in range(180) if i % 3 < 2 or i < 45]), variance="pooled"),
    "an outlier": Row(D, "y ~ g", TWO | {"y": [60, *TWO["y"][1:]]}),
    "a large offset": Row(D, "I(y + 1000000) ~ g", TWO),
    "few clusters": Row(D, "y ~ g", clustered(38, take(TWO, range(70)), 16), cluster="school"),
    "uneven weights": Row(D, "y ~ g", MIXED_TWO | {"w": [w**6 for w in MIXED_TWO["w"]]},
                          weights="w"),
    "an empty cell": Row(A, "y ~ g * site", NO_CELL),
    "clusters not named": Row(D, "y ~ g", only(SCHOOLS, "y", "g", "school")),
})
# fmt: on


def fit_summary(kind, formula, table, **options):
    return whole(kind(formula, **options).fit_summary(table))


def fit_estimates(**options):
    return whole(D(**options).fit_estimates([1.9, 0.02, -1.1, 0.9], [0.4, 0.1, 0.5, 0.4], n=30))


RATES = {"g": ["a", "b"], "n": [400, 500], "mean": [0.1, 0.16]}
CELLS = pd.DataFrame(THREE).groupby(["g", "site"])["y"].agg(["count", "mean", "std"]).round(4)

# fmt: off
add("fit_summary", fit_summary, {
    "binomial": Row(D, "y ~ g", RATES, distribution="binomial"),
    "poisson": Row(D, "y ~ g", RATES, distribution="poisson", scale="ratio"),
    "ratio": Row(A, "y ~ g", SUMMARY, min_effect="20%"),
    "standardized": Row(A, "y ~ g", SUMMARY, scale="standardized", multiplicity="stepdown"),
    "factorial": Row(A, "y ~ g * site", CELLS),
})
add("fit_estimates", fit_estimates, {
    "fdr": Row(multiplicity="fdr", min_effect=(-0.4, 0.5)),
    "stepdown": Row(multiplicity="stepdown", alternative="higher"),
})
# fmt: on


def in_detail(result, public):
    summary = result.summary(detail=True)
    classes = [isinstance(result.target, getattr(cbm, public))]
    classes.append(isinstance(summary.target, cbm.Summary))
    return report(result) | {"classes": classes, "detail": Words(summary)}


def everything(kind, public, formula, data, **options):
    result = kind(formula, **options).pickled().fit(data).pickled()
    return in_detail(result, public) | (tallied(result) if kind is C else claims(result))


def settings(kind, names, **options):
    return members(kind("y ~ g", **options), names)


NAMES = "alternative cluster compare control counts distribution null paired scale success weights"
NAMES += " wide min_effect"
COMPOUND_NAMES = "formula alpha beta candidates expected gaussian_scale method min_effect"
COMPOUND_NAMES += " n_alternatives n_resamples rng statistic trials"

# fmt: off
add("every member", everything, {
    "factorial": Row(A, "AnovaResult", "y ~ g * site", THREE, min_effect=1),
    "rates": Row(D, "DirectionalResult", "hit ~ g", MIXED_TWO, min_effect="20%"),
    "independence": Row(C, "CompoundResult", "n ~ kind | class", COUNTS, expected="independence"),
})
add("settings", settings, {
    "anova defaults": Row(A, NAMES),
    "anova design": Row(A, NAMES, cluster=["a", "b"], weights="w", compare=["g"], scale="ratio",
                        min_effect=(0.8, 1.25), alternative="greater"),
    "directional defaults": Row(D, NAMES),
    "directional rates": Row(D, NAMES, counts="n", success="won", distribution="binomial",
                             control="a", min_effect="10%"),
})
CASES["settings: compound defaults"] = lambda: members(C("n ~ kind"), COMPOUND_NAMES)
# fmt: on

# Counts


def tallied(result):
    return counted(result) | offered(result, "level_equal residuals parameters statistics")


GENOTYPES = long_counts({"m1": (119, 42, 39), "m2": (98, 84, 18)}, ["AA", "Aa", "aa"])
ALLELES = long_counts({"m": (30, 52, 21, 40, 28, 14)}, ["A/A", "A/C", "C/C", "A/T", "C/T", "T/T"])
AMOUNTS = {"amount": [round(10 ** (1 + 3 * u), 2) for u in uniform(40, 900)]}
KICKS = {"k": [0, 1, 2, 3, 4], "n": [436, 260, 88, 22, 6]}
MANY = long_counts({"east": (5030, 2950, 2020), "west": (4980, 3040, 1980)})
BY_CLASS = "n ~ kind | class"

# fmt: off
add("compound", partial(fit, tallied, C), {
    "independence": Row(BY_CLASS, COUNTS, expected="independence"),
    "homogeneity": Row("~ kind | class", ANSWERS, expected="homogeneity",
                       statistic="likelihood-ratio"),
    "independence, wide": Row("a + b + c ~ class", WIDE, expected="independence", method="A"),
    "independence, exact": Row(BY_CLASS, FEW_COUNTS, expected="independence", method="exact"),
    "hardy-weinberg": Row(BY_CLASS, GENOTYPES, expected="hardy-weinberg"),
    "three alleles": Row("n ~ kind", ALLELES, expected="hardy-weinberg"),
    "allele counts": Row("n ~ k", {"k": [0, 1, 2], "n": [9, 3, 4]}, expected="hardy-weinberg"),
    "poisson": Row("n ~ k", KICKS, expected="poisson"),
    "binomial": Row("~ k", LATER_FILES["values"], expected="binomial", trials=6),
    "benford": Row("~ amount", AMOUNTS, expected="benford"),
    "a law": Row("n ~ k", KICKS, expected=stats.binom(4, 0.16)),
    "equal": Row(BY_CLASS, MANY, expected=SHARES, min_effect=0.03, beta=0.01),
    "not shown equal": Row(BY_CLASS, COUNTS, expected=SHARES, min_effect=0.1),
    "several statistics": Row(BY_CLASS, COUNTS, expected=SHARES, statistic=["pearson", 1, 0.5]),
    "forced on a sparse table": Row(BY_CLASS, SPARSE, method="A"),
})
add("simulated", partial(fit, tallied, C), {
    "sparse independence": Row(BY_CLASS, SPARSE, expected="independence", n_resamples=999),
    "poisson by class": Row("~ faults | g", MIXED_TWO, expected="poisson", method="simulate",
                            n_resamples=999),
    "hardy-weinberg": Row(BY_CLASS, GENOTYPES, expected="hardy-weinberg", method="simulate",
                          n_resamples=999, rng=2),
    "a law with a tail": Row("n ~ k", KICKS, expected=stats.poisson(0.6), n_resamples=999),
})
# fmt: on

# Tables and files


def designs(convert):
    fits = {
        "factorial": (A("y ~ g * site"), GAPS),
        "covariate": (A("y ~ g + x"), UNEQUAL),
        "clusters": (D("y ~ g", cluster="school", weights="w"), SCHOOLS),
        "counts": (D("stars ~ g", counts="times"), MIXED_TWO),
        "repeated measures": (A("y ~ g", paired="id"), SUBJECTS),
        "rates": (D("status ~ g | site", success="won"), MIXED_TWO),
        "totals": (D("falls / years ~ g", distribution="poisson"), MIXED_TWO),
        "ratio of sums": (D("y / times ~ g"), MIXED_TWO),
        "skew": (D("amount ~ g", scale="ratio"), LOPSIDED),
        "wide": (A("a + b + c ~ 1", wide=True), widened(THREE)),
    }
    results = {name: test.fit(convert(data)) for name, (test, data) in fits.items()}
    results["codes"] = D("y ~ g").fit(convert(CODED), missing=[-999], keep=["NA", "Total"])
    found = {k: essentials(v) | members(v, "confint guaranteed") for k, v in results.items()}
    table = C("~ kind | class", expected="independence").fit(convert(ANSWERS))
    return found | {"independence": members(table, "pvalue statistic n_obs to_pandas")}


def tidied(data, **file_options):
    result = A("y ~ g").fit(data, **file_options)
    notes = {"notes": Words("\n".join(result.notes))}
    return essentials(result) | members(result, "groups") | notes


FORMATS = ["jsonl", "feather", "zip", "tar.gz", "csv.zst", "sav", "dta", "xpt", "rds", "RData"]
WITH_TOTAL = {"y": [*TWO["y"], round(sum(TWO["y"]), 3)], "g": [*TWO["g"], "Total"]}

ENGINES = ["pandas", "polars", "lazy polars", "duckdb"]
add("designs in a table", designs, {name: LIBRARIES[name] for name in ENGINES})
add("file", tidied, {name: f"gaps.{name}" for name in FORMATS} | {"folder": "parts"})
# fmt: off
add("tidying", tidied, {
    "a code, unnamed": relabelled(CODED, ["a", "b"]),
    "missing by column": Row(CODED, missing={"y": [-999]}, keep=["NA"]),
    "missing label": Row(THREE, missing=["b"]),
    "file": Row("coded.csv", missing=[-999], keep=["NA", "Total"]),
    "a row of totals": WITH_TOTAL,
    "versions": relabelled(THREE, ["3.10", "3.9", "3.1"]),
})
add("read", read, {
    "missing and keep": Row("coded.csv", missing=[-999], keep=["NA"]),
    "value labels": "gaps.sav",
})
# fmt: on

# Planning

RATE, THREE_ARMS = partial(D, "y ~ g"), partial(A, "y ~ g", order=list("abc"))

# fmt: off
add("sample_size", lambda estimator, *args, **keys: {"n": estimator().sample_size(*args, **keys)}, {
    "rates": Row(RATE, 0.15, base=0.2),
    "lift": Row(partial(RATE, min_effect="40%"), "50%", base=0.3),
    "rates, equal": Row(partial(RATE, min_effect=0.2), 0, base=0.4),
    "poisson": Row(partial(RATE, distribution="poisson"), 1, base=2),
    "one rate": Row(partial(D, "y ~ 1", distribution="binomial", null=0.5), 0.7),
    "0/1 pairs": Row(partial(RATE, distribution="binomial", paired="id"), 0.2, sd=0.6),
    "rates, three arms": Row(THREE_ARMS, 0.2, base=0.3, comparisons=2),
    "ratio": Row(partial(RATE, scale="ratio"), 1.1, sd=2, base=10),
    "geometric means": Row(partial(D, "log(y) ~ g", scale="ratio", min_effect=(0.8, 1.25),
                                   beta=0.1, paired="id"), 1, sd=0.3),
    "standardized": Row(partial(RATE, scale="standardized"), 0.5, sd=1),
    "one side": Row(partial(RATE, alternative="higher"), 2, sd=5),
    "range": Row(partial(RATE, min_effect=(-1, 2)), 0, sd=2),
    "trend": Row(partial(THREE_ARMS, contrasts="trend", sigma=2), 1.5),
})
add("operating_characteristics", plan, {
    "rates": Row(partial(RATE, min_effect=0.15), [0, 0.15], n=120, base=0.3),
    "poisson": Row(partial(RATE, distribution="poisson", scale="ratio"), [1, 1.5], n=30, base=2),
    "rates, three arms": Row(THREE_ARMS, [0, 0.2], n=60, base=0.3, comparisons=2),
    "ratio": Row(partial(RATE, min_effect="10%"), [1, 1.1], n=[60, 80], sd=2, base=10),
    "standardized": Row(partial(RATE, scale="standardized", alternative="lower"), [-0.5, 0],
                        n=40, sd=1),
})
# fmt: on


def monitor_plan(estimator, sampling, effect, **keywords):
    monitor = estimator().sequential(**sampling)
    return planned(monitor.operating_characteristics(effect, n_resamples=200, **keywords))


# fmt: off
add("simulated", monitor_plan, {
    "planning a monitor of rates": Row(partial(RATE, min_effect=0.2), {"max_n": 100}, [0, 0.2],
                                       base=0.3),
    "planning a monitor of a ratio": Row(partial(RATE, min_effect="10%"),
                                         {"max_n": 60, "min_n": 10}, [1, 1.1], sd=1, base=10),
})
# fmt: on

# Monitors

STREAM_ONE = outcomes(41, 300, {"a": 0.4})
STREAM_TWO = outcomes(42, 300, {"a": 0, "b": 0.7})
STREAM_THREE = outcomes(43, 300, {"a": 0, "b": 0, "c": 1})
STREAM_ALIKE = outcomes(44, 300, {"a": 0, "b": 0})
THREE_TO_ONE = take(STREAM_TWO, [i for i in range(600) if i % 2 == 0 or i % 6 == 5])
LATE_PARTNERS = take(STREAM_TWO, sorted(range(600), key=lambda i: i + 9 * (i % 2)))
SEVENTY_THIRTY = [i for i in range(600) if i % 2 == 0 or i < 258]
INTERLEAVED = take(take(STREAM_TWO, SEVENTY_THIRTY), ranks(45, len(SEVENTY_THIRTY)))


def by_arm(table, *cuts):
    """The same rows, sorted by arm between each cut and the next."""
    rows = range(len(table["g"]))
    return take(table, sorted(rows, key=lambda i: (sum(i >= cut for cut in cuts), table["g"][i])))


# Release 0.2.0 wrote each of these to saved/version2_NAME.json. Add to them, but change none.
# fmt: off
SAVED_STUDIES = {
    "empty": Study(D, "y ~ g", LONG_TWO, 0, {"max_n": 200}, min_effect=0.5),
    "normal": Study(D, "y ~ g", LONG_TWO, 21, distribution="normal"),
    "skewed": Study(D, "amount ~ 1", STREAM_ONE, 12, null=1.5, distribution="skewed"),
    "skewed_groups": Study(D, "amount ~ g", STREAM_TWO, 50, distribution="skewed", min_effect=1),
    "skew_unforeseen": Study(D, "amount ~ 1", STREAM_ONE, 30, null=4, min_effect=1),
    "binomial": Study(D, "hit ~ g", STREAM_TWO, 31, distribution="binomial", min_effect=0.15),
    "proportion": Study(D, "hit ~ 1", STREAM_ONE, 9, null=0.25, min_effect=0.15),
    "rate_lift": Study(A, "answer ~ g", STREAM_THREE, 30, {"max_n": 300}, min_effect="40%",
                       control="a"),
    "success": Study(D, "status ~ g", STREAM_TWO, 15, success="won", alternative="higher"),
    "rate_pairs": Study(D, "hit ~ g", LATE_PARTNERS, 25, paired="id", min_effect=0.15),
    "poisson": Study(D, "faults ~ g", STREAM_TWO, 20, distribution="poisson", min_effect=0.6),
    "bursts": Study(D, "bursts ~ g", STREAM_TWO, 20, distribution="poisson"),
    "binomial_totals": Study(D, "cured / trials ~ g", STREAM_TWO, 5, distribution="binomial",
                             min_effect=0.04),
    "poisson_totals": Study(A, "falls / years ~ g", STREAM_THREE, 7, distribution="poisson",
                            min_effect="30%"),
    "ratio": Study(D, "y ~ g", LONG_TWO, 14, scale="ratio", control="b"),
    "percent": Study(D, "amount ~ g", STREAM_TWO, 40, min_effect="40%"),
    "geometric": Study(D, "log(amount) ~ g", LATE_PARTNERS, 19, scale="ratio", paired="id",
                       min_effect=(0.7, 1.5), sigma=1.4),
    "range": Study(D, "y ~ g", STREAM_ALIKE, 20, min_effect=(-0.4, 0.7), rule="pairwise"),
    "lower": Study(A, "z ~ g", STREAM_THREE, 20, {"max_n": 250}, alternative="lower",
                   min_effect=0.5, order=list("abc")),
    "null": Study(A, "y ~ g", LONG_THREE, 11, null=0.9, min_effect=0.6, control="a"),
    "by_outcome": Study(D, "y + status + faults ~ g", blanked(STREAM_TWO, y={2, 3}), 17,
                        {"stop": "all"}, min_effect={"y": "5%", "status": 0.2, "faults": 1},
                        success={"status": "won"}, distribution={"faults": "poisson"},
                        multiplicity={"y": 2, "status": 1, "faults": 1}),
    "min_n": Study(D, "y ~ g", LONG_TWO, 30, {"min_n": 90, "every": 20, "max_n": 250}),
    "every": Study(D, "y ~ g", THREE_TO_ONE, 22, {"every": {"a": 3, "b": 1}}, min_effect=0.6),
    "every_rates": Study(D, "hit ~ g", THREE_TO_ONE, 41, {"every": {"a": 3, "b": 1}, "max_n": 300}),
    "streams": Study(D, "hit ~ g | site", STREAM_TWO, 21,
                     {"streams": ["south", "north"], "max_n": 150}, min_effect=0.25),
    "counted_streams": Study(D, "y ~ g | block", LONG_TWO, 3, {"streams": 3}, min_effect="8%"),
    "monotone": Study(A, "y ~ g", LONG_THREE, 13, contrasts="monotone", order=list("abc")),
    "contrasts": Study(A, "y ~ g", LONG_THREE, 13, contrasts=CONTRASTS, min_effect=0.6,
                       sigma={"a": 1, "b": 1.1, "c": 0.9}, priors=(0.2, 0.5, 0.3)),
    "pilot": Study(D, "y ~ g", LONG_TWO, 11, variance="split", split=20, min_effect=0.5),
    "pilot_done": Study(D, "y ~ g", LONG_TWO, 50, {"max_n": 200}, variance="stein", split=20),
    "published": Study(D, "y ~ 1", LONG_ONE, 5, null=10, sigma=1, as_published=True, risk=0.05),
    "sorted_by_arm": Study(A, "y ~ g", by_arm(LONG_THREE, 30), 30, min_effect=0.6),
    "arm_ahead": Study(D, "y ~ g", by_arm(LONG_TWO, 60), 40, min_effect=0.4),
    "half_decided": Study(A, "y ~ g", LONG_THREE, 150, min_effect=(-0.35, 0.4), beta=0.02),
    "finished": Study(D, "hit ~ g", STREAM_TWO, 100, {"max_n": 20}),
    "interleaved_long_waiting": Study(D, "y ~ g", INTERLEAVED, 200, {"max_n": 120},
                                      min_effect=0.1, null=0.5),
}
WIDE_STUDIES = {
    "wide_anova": Study(A, "a + b + c ~ 1", widened(LONG_THREE), 10, wide=True, min_effect=0.6),
    "wide_two": Study(D, "old + new ~ 1", widened(relabelled(LONG_TWO, ["old", "new"])), 10,
                      wide=True, min_effect=0.5),
}
LIVE_STUDIES = {name: each for name, each in SAVED_STUDIES.items() if "interleaved" not in name}
add("saved by 0.2.0", partial(resumed, 2), {
    name: Row(name, each.rest) for name, each in SAVED_STUDIES.items()})
add("live monitor", live, LIVE_STUDIES | {
    "interleaved 70/30": Study(D, "y ~ g", INTERLEAVED, 40, min_effect=0.5),
    "interleaved 70/30, rates": Study(D, "hit ~ g", INTERLEAVED, 40, min_effect=0.2),
})
# fmt: on


def unsaved(monitor, rest):
    result = monitor.update(rest)
    return members(result, "to_pandas confint guaranteed n_obs n_dropped done multipliers")


def saved_wide(name):
    """0.2.0 wrote these but could not load them, so its facts are those of the unsaved monitor."""
    trial = WIDE_STUDIES[name]
    monitor = cbm.load(f"saved/version2_{name}.json") if since("0.3.0") else trial.begin()
    return unsaved(monitor, trial.rest)


def from_files():
    monitor = D("y ~ g", min_effect=0.2).sequential(max_n=70)
    monitor.update("coded.csv", missing=[-999], keep=["NA", "Total"])
    return monitor


def more_files():
    """The monitor remembers the file, and what `missing` and `keep` said."""
    monitor = cbm.load("saved/version2_files.json")
    return refusal(lambda: monitor.update("coded.csv")) | finish(monitor, CODED)


def samples():
    """The monitors that the release saves, by name."""
    studies = SAVED_STUDIES | WIDE_STUDIES
    return {name: each.begin() for name, each in studies.items()} | {"files": from_files()}


def monitor_members():
    monitor = A("hit ~ g", min_effect=0.2).sequential(max_n=300, min_n=10)
    result = monitor.update(STREAM_THREE).pickled()
    found = in_detail(result, "MonitorResult") | claims(result) | intervals(result)
    return found | members(result, "letters") | {"class": isinstance(monitor.target, cbm.Monitor)}


add("saved by 0.2.0", saved_wide, {name: name for name in WIDE_STUDIES})
add("live monitor", lambda trial: unsaved(trial.begin(), trial.rest), WIDE_STUDIES)
CASES["saved by 0.2.0: files"] = more_files
CASES["every member: monitor of rates"] = monitor_members

# Plots

# fmt: off
add("plot", drawn, {
    "interaction": Row(lambda: A("y ~ g * site").fit(THREE), True, kind="interaction"),
    "ratios": Row(lambda: A("y ~ g", min_effect="5%").fit(THREE), True, kind="differences"),
    "counts": Row(lambda: C(BY_CLASS).fit(COUNTS), True, kind="counts"),
    "residuals": Row(lambda: C(BY_CLASS).fit(COUNTS), True, kind="residuals"),
})
# fmt: on

# The command

# Between them, these give every new flag that the commands for means share.
MONITORED = {
    "effects": (
        "mixed.csv",
        "'y ~ g' --scale ratio --null 1.01 --min-effect 0.95,1.07 "
        "--alternative higher --control a --compare g",
    ),
    "rates": ("mixed.csv", "'status ~ g' --success won --distribution binomial --min-effect 30%"),
    "wide": ("wide.csv", "'a + b ~ 1' --wide --detail"),
}
FIXED = {
    "clusters": "schools.csv 'y ~ g' --cluster school --weights w",
    "counts": "mixed.csv 'stars ~ g' --counts times --multiplicity stepdown",
    "pairs": "mixed.csv 'y + hit ~ g' --paired id --min-effect 'y=-0.5,1; hit=0.2'",
    "codes": "coded.csv 'y ~ g' --missing 'y: -999' --keep NA,Total",
}
for kind in ("anova", "directional"):
    for name, line in (FIXED | {k: " ".join(v) for k, v in MONITORED.items()}).items():
        CASES[f"command: {kind}, {name}"] = partial(shell, f"{kind} {line} --format json")
    for name, (file, line) in MONITORED.items():
        lines = [f"monitor create {kind} m.json {line} --min-n 10 --format csv"]
        lines += [f"monitor add m.json {file} --format json"] * (name != "wide")
        CASES[f"command: monitor {kind}, {name}"] = partial(shell, *lines)

# fmt: off
add("command", shell, {
    "factorial": "anova three.csv 'y ~ g * site' --order 'g: c,b,a' --contrasts g=trend "
                 "--control site=south --compare g,g:site --format csv",
    "independence": "compound counts.csv 'n ~ kind | class' --expected independence --detail",
    "binomial": "compound values.csv '~ k' --expected binomial --trials 6 --format json",
    "a law": "compound values.csv '~ k' --expected 'binom(6, 0.4)' --format json",
    "equal shares": "compound coded.csv '~ g' --min-effect 0.2 --beta 0.1 --missing x "
                    "--keep NA,Total --statistic pearson,1 --format json",
    "monitor with codes": Row(
        "monitor create directional m.json 'y ~ g'",
        "monitor add m.json coded.csv --missing -999 --keep NA,Total --detail --format json",
        "monitor status m.json --detail"),
    "saved by 0.2.0": "monitor status saved/version2_poisson_totals.json --check --format json",
})

# Bad input. Nothing here is a feature that a later release might add.

add("refused", refusal, {
    "scale": lambda: A("y ~ g", scale="ration"),
    "distribution": lambda: A("y ~ g", distribution="binomal"),
    "alternative": lambda: D("y ~ g", alternative="bigger"),
    "reversed range": lambda: D("y ~ g", min_effect=(2, -1)).fit(TWO),
    "unknown success": lambda: D("status ~ g", success="drew").fit(MIXED_TWO),
    "binomial measurements": lambda: D("y ~ g", distribution="binomial").fit(TWO),
    "more events than trials": lambda: D("t / e ~ g", distribution="binomial").fit(TWO_TOTALS),
    "fractional events": lambda: D("y ~ g", distribution="poisson").fit(TWO),
    "unknown cluster": lambda: D("y ~ g", cluster="school").fit(TWO),
    "negative weight": lambda: D("y ~ g", weights="x").fit(TWO),
    "fractional counts": lambda: D("y ~ g", counts="w").fit(MIXED_TWO),
    "unknown term": lambda: A("y ~ g * site", compare="block").fit(TWO),
    "level": lambda: D("y ~ g").fit(TWO).confint(95),
    "min_n": lambda: D("y ~ g").sequential(max_n=10, min_n=20),
    "base": lambda: D("y ~ g", distribution="binomial").sample_size(0.1, base=2),
    "too few trials": lambda: C("n ~ k", expected="binomial", trials=3).fit(KICKS),
    "no genotypes": lambda: C("n ~ k", expected="hardy-weinberg").fit(KICKS),
})
# fmt: on
