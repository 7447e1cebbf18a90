from argparse import ArgumentTypeError

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbmframe.cli import advice, options, values

READERS = sorted(
    {each.read for groups in options.GROUPS.values() for group in groups.values() for each in group}
    - {None},
    key=lambda read: read.__name__,
)


@pytest.mark.parametrize(
    ("read", "text", "value"),
    [
        (values.number, "1", 1),
        (values.number, "1.0", 1.0),
        (values.number, "\u22121e-3", -0.001),
        (values.number, "12345678901234567891", 12345678901234567891),
        (values.numbers, "1/4, 1/2, 0.25", [0.25, 0.5, 0.25]),
        (values.numbers, "[1, 2]", [1, 2]),
        (values.labels, "01, 1.0,b c", ["01", "1.0", "b c"]),
        (values.labels, '"a, b", c', ["a, b", "c"]),
        (values.labels, "[none],[some]", ["[none]", "[some]"]),
        (values.number_or_mapping, "2", 2),
        (values.number_or_mapping, "a=1, >=65=2", {"a": 1, ">=65": 2}),
        (values.number_or_mapping, "higher/equal=9", {"higher/equal": 9}),
        (values.number_or_mapping, '{"a,b": 1}', {"a,b": 1}),
        (values.weights, "none", "none"),
        (values.weights, "2,1", [2, 1]),
        (values.weights, "a=2,b=1", {"a": 2, "b": 1}),
        (values.words_or_numbers, "pearson,-1/2", ["pearson", -0.5]),
        (values.contrasts, "trend", "trend"),
        (values.contrasts, "x:a=1,b=-1; y: c=2", {"x": {"a": 1, "b": -1}, "y": {"c": 2}}),
        (values.shares, "share", "share"),
        (values.shares, "08:00=0.5,09:00=0.5", {"08:00": 0.5, "09:00": 0.5}),
        (values.shares, "08:00: a=1; 09:00: b=1", {"08:00": {"a": 1}, "09:00": {"b": 1}}),
    ],
)
def test_reading(read, text, value):
    assert repr(read(text)) == repr(value)


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (values.number, "0,05", "needs a number"),
        (values.number, "1/0", "needs a number"),
        (values.number_or_mapping, "1,2", "name=number"),
        (values.number_or_mapping, "a=1,2", "name=number"),
        (values.number_or_mapping, "a=1,a=2", "names 'a' twice"),
        (values.number_or_mapping, '{"a": 1, "a": 2}', "names 'a' twice"),
        (values.number_or_mapping, "{a: 1}", "valid JSON"),
        (values.contrasts, "a=1,b=-1", "a name before"),
        (values.shares, "0.8,0.2", "with its category"),
    ],
)
def test_refusal(read, text, message):
    with pytest.raises(ArgumentTypeError, match=message):
        read(text)


@given(st.text('a1 ,;:=/."[]{}-\n\0e', max_size=12))
def test_any_text_is_read_or_refused(text):
    for read in READERS:
        try:
            assert read(text) is not None
        except ArgumentTypeError as error:
            assert "\n" not in str(error)


@pytest.mark.parametrize(
    ("python", "shell"),
    [
        ('Use variance="pooled".', "Use --variance pooled."),
        ("Give order=, or min_effect.", "Give --order, or --min-effect."),
        ('Try order=["low", "very high"].', 'Try --order "low,very high".'),
        ("Set as_published=True or header_row=3.", "Set --as-published or --header-row 3."),
        ("Pass separator=';' or decimal=\",\".", 'Pass --separator ";" or --decimal ",".'),
        (
            "Give sheet= (--sheet), or thousands=',' (--thousands ,).",
            "Give --sheet, or --thousands ,.",
        ),
        ('As in success={"y": "won"}.', """As in --success '{"y": "won"}'."""),
        ("As in min_effect=(0.5, 2).", "As in --min-effect 0.5,2."),
        ('Use Model with scale="odds".', "Use `cbmframe model` with --scale odds."),
        (
            "Plan with DirectionalTest('y ~ g', paired=...), or interim().",
            'Plan with `cbmframe directional FILE "y ~ g" --paired`, or --total.',
        ),
        ("No column 'Model' or 'tidy()'.", "No column 'Model' or 'tidy()'."),
        ("No column 'min_effect' in order.", "No column 'min_effect' in order."),
    ],
)
def test_advice_is_respelt(python, shell):
    assert advice.for_shell(python) == shell
