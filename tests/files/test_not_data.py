"""Missing values, totals, indexes and the like are no data; and each guess has another side."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx

import cbmframe as cbm

A, B = [4.1, 5.2, 4.6, 5.0], [7.9, 8.4, 7.1, 8.8]
GAP = 3.325


def long(first="a", second="b"):
    return "y,g\n" + "".join(f"{y},{g}\n" for ys, g in ((A, first), (B, second)) for y in ys)


@pytest.fixture(params=["file", "pandas", "lazy"])
def table(request, save):
    """CSV text as a file, or as a frame that took nothing for missing."""

    def made(text):
        if request.param == "file":
            return save(text)
        if request.param == "pandas":
            return pd.read_csv(io.StringIO(text), keep_default_na=False)
        return pl.read_csv(text.encode(), infer_schema_length=None).lazy()

    return made


def fit(data, formula="y ~ g", estimator=None, **options):
    result = cbm.Anova(formula, **estimator or {}).fit(data, **options)
    return result.to_pandas(), " ".join(map(str, result.notes)), result


@pytest.mark.parametrize("word", ["NA", "#N/A", "NULL", "\\N", "."])
def test_words_for_missing_are_no_group_unless_kept(table, word):
    data = table(long() + f"20,{word}\n21,{word}\n19,{word}\n")
    found, notes, result = fit(data)
    assert (list(found.estimate), result.n_dropped) == ([approx(GAP)], 3)
    assert "keep=" in notes
    assert fit(data, keep=[word])[2].n_obs == 11


def test_na_is_a_label_where_it_is_a_name_or_quoted_or_named(table, save):
    assert "missing=['NA']" in fit(table(long("EU", "NA")))[1]
    assert fit(save(long("a", '"NA"')))[2].n_obs == 8
    for option in ({"control": "NA"}, {"order": ["NA", "b"]}):
        assert list(fit(table(long("NA")), estimator=option)[0].estimate) == [approx(GAP)]


@pytest.mark.parametrize(("unknown", "options"), [("NA", {}), ("?", {"missing": "?"})])
def test_missing_ids_are_not_paired_and_two_spellings_are(table, unknown, options):
    rows = "".join(f"café{at},a,{at}\ncafe\u0301{at},b,{2 * at}\n" for at in range(5))
    data = table(f"id,g,y\n{rows}{unknown},a,1\n{unknown},b,90\n")
    result = cbm.DirectionalTest("y ~ g", paired="id").fit(data, **options)
    assert (result.n_obs, result.to_pandas().estimate[0]) == (10, approx(2))
    assert options or "keep=['NA']" in str(result.notes)


def test_a_sentinel_is_noted_and_can_be_missing_or_real(table):
    data = table(long() + "-999,a\n-999,b\n-999,b\n")
    found, notes, _ = fit(data)
    assert found.estimate[0] == approx(np.mean([*B, -999, -999]) - np.mean([*A, -999]))
    assert "-999 in 3 rows" in notes and "missing=[-999]" in notes
    assert "-999 in 3 rows" in fit(data, "I(y / 2) ~ g")[1]
    assert "-999" not in fit(data, keep=[-999])[1]
    for missing in ([-999], {"y": [-999]}):
        found, notes, result = fit(data, missing=missing)
        assert (found.estimate[0], result.n_dropped, "-999" in notes) == (approx(GAP), 3, False)


def test_a_sentinel_in_a_covariate_is_noted_but_an_ordinary_99_is_not():
    data = {"y": A + B, "g": list("aaaabbbb"), "age": [30, 41, 999, 52, 999, 38, 47, 33]}
    assert "'age' is 999 in 2 rows" in fit(data, "y ~ g + age")[1]
    assert "missing" not in fit(data | {"y": [99, 80, 91, 99, 60, 72, 85, 77]})[1]


def test_missing_takes_words_and_labels(table):
    data = table(long() + "ND,a\n3,lost\n")
    assert fit(data, missing=["ND", "lost"])[0].estimate[0] == approx(GAP)
    with pytest.raises(cbm.CbmError, match="missing="):
        fit(data)
    with pytest.raises(cbm.OptionError, match="no column 'z'"):
        fit(data, missing={"z": ["ND"]})


@pytest.mark.parametrize("name", ["Total", "Mean", "SD"])
def test_a_group_may_have_the_name_of_a_statistic(table, name):
    assert abs(fit(table(long("a", name)))[0].estimate[0]) == approx(GAP)


def test_rows_of_means_are_skipped_unless_kept(table):
    data = table(
        "mouse,before,after\nM1,71,69\nM2,80,77\nM3,66,67\nM4,92,88\nM5,75,73\n"
        "Mean,76.8,74.8\nSD,9.9,8.3\n"
    )
    test = cbm.DirectionalTest("I(after - before) ~ 1")
    result = test.fit(data)
    assert result.n_obs == 5 and "keep=['Mean', 'SD']" in str(result.notes)
    assert test.fit(data, keep=["Mean", "SD"]).n_obs == 7


NUMBERED = "rep,a,b\n" + "".join(f"{at + 1},{A[at]},{B[at]}\n" for at in range(4))
WIDE = {"wide": True}


@pytest.mark.parametrize(
    "foot",
    [
        "M,4.725,8.05\nSD,0.486,0.733",
        "x̄,4.725,8.05\ns,0.486,0.733",
        "Mean,4.725,8.05\nStd. Error of Mean,0.243,0.366\nLower 95% CI,3.95,6.88\nRange,1.1,1.7",
        "Geomean,4.706,8.024",
        "t-test,0.0003,",
    ],
)
def test_other_summaries_under_the_ids_are_skipped(table, foot):
    found, notes, result = fit(table(f"{NUMBERED}{foot}\n"), "a + b ~ 1", WIDE)
    assert (result.n_obs, found.estimate[0], "keep=" in notes) == (8, approx(GAP), True)


def test_means_without_a_name_are_skipped_only_with_further_proof(save):
    bare = "a,b\n" + "".join(f"{a},{b}\n" for a, b in zip(A, B, strict=True)) + "4.725,8.05\n"
    for text, n_obs in [(NUMBERED + ",4.725,8.05", 8), (bare + "0.486,0.733", 8), (bare, 10)]:
        for data in (save(text), pd.read_csv(io.StringIO(text))):
            _, notes, result = fit(data, "a + b ~ 1", WIDE)
            assert result.n_obs == n_obs and ("keep=[4.725]" if n_obs == 8 else "means") in notes
            assert fit(data, "a + b ~ 1", WIDE, keep=[4.725])[2].n_obs >= 10
    imputed = save(NUMBERED + "5,4.725,8.05")
    assert fit(imputed, "a + b ~ 1", WIDE)[2].n_obs == 10


def test_a_missing_value_above_does_not_hide_a_row_of_means(save):
    y = [4.1, 5.2, "", 6.3, 4.4, 7.1, 5.5, 6.8]
    rows = "".join(f"M{at},{value}\n" for at, value in enumerate(y))
    result = cbm.DirectionalTest("y ~ 1").fit(save(f"id,y\n{rows},5.6286\n"))
    assert result.n_obs == 7
    assert "sum up others were skipped" in result.notes[0]


def test_a_mean_may_name_its_group(table):
    assert fit(table(long() + "4.725,Mean a\n8.05,Mean b\n"))[2].n_obs == 8


@pytest.mark.parametrize(
    "text",
    [
        "site,N,yes,no\nn,30,15,15\ns,30,16,14\nBoth,60,31,29\n",
        "site,yes,no,Total,% yes\nn,15,15,30,50\ns,16,14,30,53.3\n",
    ],
)
def test_sizes_and_shares_are_no_category(table, text):
    assert cbm.CompoundTest(". ~ site").fit(table(text)).n_obs == 60


def test_a_total_that_is_named_is_counted_with_a_note():
    data = {"site": ["n", "s"], "yes": [15, 16], "no": [15, 14], "Total": [30, 30]}
    result = cbm.CompoundTest("yes + no + Total ~ site").fit(data)
    assert result.n_obs == 120 and "total of the other columns" in str(result.notes)


@pytest.mark.parametrize("code", ["-99", "?"])
def test_a_label_that_may_mean_missing_is_noted(table, code):
    data, test = table("v\n" + "1\n2\n" * 20 + f"{code}\n" * 9), cbm.CompoundTest("~ v")
    assert "was taken as a label" in str(test.fit(data).notes)
    assert "was taken as a label" not in str(test.fit(data, keep=[code]).notes)
    assert test.fit(data, missing=[code]).n_obs == 40


@pytest.mark.parametrize("row", [",Response", "Id,Please choose your favourite drink."])
def test_other_surveys_headings_are_skipped(table, row):
    answers = "".join(f"R_{at},{'Tea' if at % 2 else 'Coffee'}\n" for at in range(40))
    assert cbm.CompoundTest("~ Q1").fit(table(f"V1,Q1\n{row}\n{answers}")).n_obs == 40


def test_dates_as_a_covariate_are_levels_with_a_note():
    days = pd.Series([f"2024-01-0{1 + at % 3}" for at in range(8)])
    for column in (days, pd.to_datetime(days)):
        data = {"y": A + B, "g": list("aaaabbbb"), "day": column}
        assert "For a slope" in fit(data, "y ~ g + day")[1]
        assert "For a slope" not in fit(data, "y ~ g + C(day)")[1]


def test_margins_are_no_category(table):
    crosstab = pd.crosstab(
        pd.Series(list("nnnsss" * 5)), pd.Series(list("yyxxxy" * 5)), margins=True
    )
    text = "site,yes,no,Total\nn,15,15,30\ns,16,14,30\nTotal,31,29,60\n"
    for data, formula in ((table(text), ". ~ site"), (crosstab, ". ~ row_0")):
        result = cbm.CompoundTest(formula).fit(data)
        assert result.n_obs == (60 if formula == ". ~ site" else 30)
        assert "left out" in str(result.notes) and "keep=" in str(result.notes)


def test_questions_and_units_under_the_header_are_skipped(table):
    head = (
        'ResponseId,Q1\nResponse ID,Which one?\n"{""ImportId"":""_id""}","{""ImportId"":""Q""}"\n'
    )
    answers = "".join(f"R_{at},{'Tea' if at % 2 else 'Coffee'}\n" for at in range(40))
    result = cbm.CompoundTest("~ Q1").fit(table(head + answers))
    assert (result.n_obs, result.pvalue) == (40, approx(1))
    assert fit(table(long().replace("y,g\n", "y,g\nmg/L,\n")))[0].estimate[0] == approx(GAP)
    assert fit(table(long().replace("y,g\n", "y,g\n-,\n")))[2].n_obs == 8


def test_a_saved_row_index_is_left_out_of_the_dot(tmp_path):
    frame = pd.DataFrame({"y": A + B, "g": list("aaaabbbb")}, index=[9, 8, 7, 6, 4, 3, 2, 1])
    frame.to_csv(tmp_path / "csv")
    frame.to_parquet(tmp_path / "parquet")
    for data in (tmp_path / "csv", tmp_path / "parquet", pd.read_csv(tmp_path / "csv")):
        found, notes, _ = fit(data, ". ~ g")
        assert list(found.estimate) == [approx(GAP)] and "row index" in notes


def test_the_last_value_of_a_longer_column_is_no_total(save):
    path = save("Control,Drug\n0,5\n1,7\n0,6\n1,8\n2,\n")
    assert cbm.DirectionalTest("Control ~ 1").fit(path).n_obs == 5


def test_labels_merge_only_where_they_mean_the_same(save):
    versions = save(long("3.9", "3.10") + "1,3.11\n2,3.11\n")
    assert list(fit(versions)[0].group) == ["3.10", "3.11"]
    order = {"order": ["1.10", "1.1"]}
    assert fit(save(long("1.1", "1.10")), estimator=order)[0].estimate[0] == approx(-GAP)
    for twins in ([0.3, 0.1 + 0.2], ["café", "cafe\u0301"]):
        other = 1.0 if twins[0] == 0.3 else "tea"
        assert fit({"y": A + B, "g": twins * 2 + [other] * 4})[0].estimate.tolist() == [approx(GAP)]


def test_rounding_noise_in_a_float32_file_is_refused(tmp_path):
    a = np.random.default_rng(0).uniform(1, 9, 200).astype(np.float32)
    frame = pd.DataFrame({"a": a, "b": a + np.float32(0.1)})
    frame.to_parquet(tmp_path / "t")
    for data in (frame, tmp_path / "t"):
        with pytest.raises(cbm.DataError):
            cbm.DirectionalTest("I(b - a) ~ 1").fit(data)


def test_yes_and_no_beside_numbered_arms_are_the_outcome(table):
    rows = ["yes,0"] * 95 + ["no,0"] * 95 + ["yes,1"] * 29 + ["no,1"] * 21
    found, notes, _ = fit(table("bought,arm\n" + "\n".join(rows)), "bought ~ arm")
    assert found.estimate[0] == approx(0.08) and "'arm ~ bought'" not in notes
    assert str(found.group[0]) == "1"


def test_a_swap_says_how_to_get_the_other_reading():
    smoker, ratings = ["no"] * 20 + ["yes"] * 20, [1, 2, 3, 4, 5] * 8
    data = {"smoker": smoker, "arm": list("ab" * 20), "rating": ratings, "weight": range(40)}
    assert fit(data, "smoker ~ weight")[0].estimate.tolist() == [20]
    assert "'rating ~ smoker'" in fit(data, "smoker ~ rating")[1]
    notes = fit(data, "arm ~ rating")[1]
    assert "read as 'rating ~ arm'" in notes and "success=" in notes


@pytest.mark.parametrize(
    "text",
    [
        "Control,Drug\n4,7\n5,8\n4,7\n5,8\n4,8\n5,7\n4,8\n5,8\n",
        "Control,Drug\n4.1,6.0\n5.2,6.5\n4.6,5.8\n5.0,6.9\n4.8,\n",
    ],
)
def test_two_columns_of_measurements_point_to_wide(save, text):
    try:
        said = fit(save(text), "Control ~ Drug")[1]
    except cbm.DataError as error:
        said = str(error)
    assert "wide=True" in said


ORDINARY = {
    "a name used twice": long().replace("\n", ",x,z\n").replace("x,z", "Comment,Comment", 1),
    "short rows": long().replace("y,g\n4.1,a", "y,g,note\n4.1,a,spilt"),
    "comments": "#exported by logger\n#site: north, plot 2\n" + long(),
    "a table at the side": long().replace("\n", ",,,\n").replace("5.2,a,,,", "5.2,a,,group,mean"),
    "row names": '"y","g"\n'
    + "".join(f'"{at}",{x}\n' for at, x in enumerate(long().split()[1:], 1)),
    "a summary below": long() + ",\nMeans,\n4.725,a\n8.05,b\n",
    "far down": "\n" * 400 + long(),
}


@pytest.mark.parametrize("layout", ORDINARY)
def test_ordinary_layouts_are_read(save, layout):
    found, _, result = fit(save(ORDINARY[layout]))
    assert (found.estimate.tolist(), result.n_obs) == ([approx(GAP)], 8)


def test_a_frame_may_repeat_a_name_that_is_not_used():
    rows = [(y, g, "x", "z") for y, g in zip(A + B, "aaaabbbb", strict=True)]
    assert fit(pd.DataFrame(rows, columns=["y", "g", "note", "note"]))[2].n_obs == 8


def test_without_a_header_the_message_says_which_row_was_taken(save):
    with pytest.raises(cbm.CbmError, match=r"Line 1 was taken as the header.*header_row"):
        fit(save(long().removeprefix("y,g\n")))


@pytest.mark.parametrize(
    "names", ["min max mean sd range slope", "a b c mean sem ci", "a b c d e average SD mode"]
)
@pytest.mark.parametrize("arrange", [np.tile, np.repeat])
def test_groups_named_as_statistics_keep_all_their_rows(table, names, arrange):
    groups = arrange(names.split(), 8)
    y = np.random.default_rng(0).normal(10, 2, len(groups)).round(2)
    result = fit(table(pd.DataFrame({"y": y, "g": groups}).to_csv(index=False)))[2]
    assert result.n_obs == len(groups)
    answers = table("g\n" + "\n".join(groups))
    assert cbm.CompoundTest("~ g").fit(answers).n_obs == len(groups)


def test_a_group_that_lies_at_the_mean_of_the_others_is_data(table):
    ratings = {"average": [3, 3, 3], "good": [4, 5, 4], "poor": [1, 2, 2]}
    text = "y,g\n" + "".join(f"{y},{g}\n" for g, ys in ratings.items() for y in ys)
    assert fit(table(text))[2].n_obs == 9


def test_a_blank_row_named_like_a_mean_does_not_take_the_ratings_below_it(table):
    rows = [f"{1 + at * 7 % 5},{'ab'[at % 2]}\n" for at in range(40)]
    rows[30:] = [",media\n", *["3,a\n", "3,b\n", "1,a\n"] * 3]
    assert fit(table("y,g\n" + "".join(rows)))[2].n_obs == 39


def test_a_category_over_a_total_is_no_statistic(table):
    data = table("land,n\nforest,30\ncrop,22\nurban,9\nrange,21\nTotal,82\n")
    assert cbm.CompoundTest("n ~ land").fit(data).n_obs == 82


def test_within_the_data_only_true_summaries_are_skipped(table):
    def blocks(error):
        text = "id,g,y\n"
        for g, y in (("a", np.array(A * 3)), ("b", np.array(B * 3))):
            text += "".join(f"{g}{at},{g},{value}\n" for at, value in enumerate(y))
            figures = {"Mean": y.mean(), "SD": y.std(ddof=1), "Range": np.ptp(y)}
            text += "".join(f"{name},{g},{x + error:.3f}\n" for name, x in figures.items())
        return fit(table(text))

    found, notes, result = blocks(0)
    assert (result.n_obs, found.estimate[0], "and 5 more" in notes) == (24, approx(GAP), True)
    _, notes, result = blocks(0.3)
    assert result.n_obs == 30 and "analysed as data" in notes


def test_a_mean_and_sd_at_the_foot_may_be_out_of_date(table):
    _, notes, result = fit(table(f"{NUMBERED}Mean,4.61,8.21\nSD,0.41,0.79\n"), "a + b ~ 1", WIDE)
    assert result.n_obs == 8 and "keep=['Mean'" in notes


def test_a_streamed_file_keeps_such_groups_and_reports_all_that_it_skips(save, as_large):
    as_large()
    y = np.random.default_rng(0).normal(10, 2, (60, 6)).round(2)
    groups = ["min", "max", "mean", "sd", "range", "slope"] * 60
    assert (
        fit(save(pd.DataFrame({"y": y.ravel(), "g": groups}).to_csv(index=False)))[2].n_obs == 360
    )
    text = "id,y,g\n"
    for g, values in enumerate(y[:30]):
        text += "".join(f"m{at},{x},g{g}\n" for at, x in enumerate(values))
        text += f"Mean,{values.mean():.3f},g{g}\n"
    _, notes, result = fit(save(text))
    assert result.n_obs == 180 and "Further rows of 'Mean'" in notes
