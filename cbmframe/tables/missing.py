"""Which values mean missing: the usual words, those that the user names, and suspect codes."""

import json
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Literal, Self

import numpy as np

from cbmframe.arrays import Bools, Floats, Labels
from cbmframe.errors import FormulaError, OptionError, counted, listed, quoted, suggestion
from cbmframe.tables.factors import labels_present
from cbmframe.tables.frames import Header
from cbmframe.tables.labels import Encoded, is_missing, label_text
from cbmframe.tables.spelling import MISSING_LABELS, NUMBER, QUOTED, meanings, tidy

# Beside any of these, the word is a name: North America, noradrenaline, or a genotype.
_COMPANY = {
    "NA": re.compile(
        "EU|EUR|EUROPE|EMEA|MEA|MENA|APAC|APJ|ASIA|LATAM|ANZ|ROW|OCE|EUW|DA|5-?HT", re.IGNORECASE
    ),
    "null": re.compile("wt|wild.?type|het|heterozygous|mutant|alt|alternative", re.IGNORECASE),
}
# Among nothing but codes of countries (ISO 3166) or continents, NA is one too.
_PLACES = (
    "ADEFGILMNOQRSTUWXZ BABDEFGHIJLMNOQRSTVWYZ CACDFGHIKLMNORUVWXYZ DEJKMOZ ECEGHRSTU FIJKMOR "
    "GABDEFGHILMNPQRSTUWY HKMNRTU IDELMNOQRST JEMOP KEGHIMNPRWYZ LABCIKRSTUVY "
    "MACDEFGHKLMNOPQRSTUVWXYZ NCEFGILOPRUZ OCM PAEFGHKLMNRSTWY QA REOSUW SABCDEGHIJKLMNORSTVXYZ "
    "TCDFGHJKLMNORTVWZ UAGKMSYZ VACEGINU WFS YET ZAMW"
)
_PLACE_CODES = {row[0] + second for row in _PLACES.split() for second in row[1:]}

_CODES = [
    9.0 * sum(10**at for at in range(size)) - less for size in range(2, 8) for less in (0, 1, 2)
]
_CODES += [77, 88, 666, 777, 888, 7777, 8888, 99.9, 99.99, 999.9, 999.99, 9999.9]
_CODES += [999.25, 32767, 32768, 65535, 2**31 - 1, 2**31]  # of well logs, and integers' limits
_CODES += [1e20, 1e30, 1e35, 1e36, 9.96921e36, 9.969209968386869e36, 1e38, 3.4028235e38]  # fills
_DOUBLE = np.array([*_CODES, *(-code for code in _CODES), -9, -8, -7, -1], float)
SENTINELS = np.union1d(_DOUBLE, _DOUBLE.astype(np.float32))
_SENTINEL_SET = frozenset(SENTINELS.tolist())
_DOUBTFUL_LABELS = ("?", "??", "-", "--", "---", "–", "—", "missing", "Missing", "MISSING")
_FOR_FILES = ("encoding", "separator", "decimal", "thousands", "header_row", "sheet")
_ALL = (*_FOR_FILES, "missing", "keep")
# What pandas, polars and R call them.
_ELSEWHERE = dict.fromkeys(("sep", "delimiter", "delim"), "separator") | {"dec": "decimal"}
_ELSEWHERE |= dict.fromkeys(("skip", "skiprows", "skip_rows"), "header_row")
_ELSEWHERE |= dict.fromkeys(("na", "na_values", "null_values", "na_strings"), "missing")


def are_sentinels(values: Floats) -> Bools:
    """Where values are codes that often stand for missing, in double or single precision."""
    return values == SENTINELS[SENTINELS.searchsorted(values).clip(max=len(SENTINELS) - 1)]


def has_sentinel(values: Iterable[float]) -> bool:
    """The same question of a few values."""
    return not _SENTINEL_SET.isdisjoint(values)


def _ends_in_sentinel(values: Labels) -> bool:
    return has_sentinel([float(np.fmin.reduce(values)), float(np.fmax.reduce(values))])


@dataclass(frozen=True)
class MissingRule:
    """What the user says is missing, in every column or in some, and what is surely data.

    `kept` is data whatever it looks like. `known` has the labels that options or earlier batches
    name, which are data too, and are company for the others. All are held as they are printed.
    """

    everywhere: tuple[str, ...] = ()
    by_column: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    kept: frozenset[str] = frozenset()
    known: frozenset[str] = frozenset()

    @classmethod
    def of(cls, missing: object = None, keep: object = None, known: Iterable[object] = ()) -> Self:
        """The rule for the options `missing` and `keep`."""
        kept, named = frozenset(_texts("keep", keep)), frozenset(map(label_text, known))
        if isinstance(missing, Mapping):
            lists = {str(column): _texts("missing", each) for column, each in missing.items()}
            rule = cls((), lists, kept, named)
        else:
            rule = cls(_texts("missing", missing), {}, kept, named)
        if both := kept.intersection(rule.everywhere):
            raise OptionError(f"missing and keep both name {listed(sorted(both))}. Choose one.")
        return rule

    def for_header(self, header: Header) -> Self:
        """The rule with its columns spelt as the table spells them."""
        if not self.by_column:
            return self
        try:
            names = [header.names[header.position(column)] for column in self.by_column]
        except FormulaError as error:
            raise OptionError(f"missing must name columns. {error}") from None
        return replace(self, by_column=dict(zip(names, self.by_column.values(), strict=True)))

    def joined(self, other: Self) -> Self:
        """Both rules at once."""
        columns = {*self.by_column, *other.by_column}
        return replace(
            self,
            everywhere=(*self.everywhere, *other.everywhere),
            by_column={name: (*self.texts(name), *other.texts(name)) for name in columns},
            kept=self.kept | other.kept,
            known=self.known | other.known,
        )

    def of_column(self, column: str) -> Self:
        """The rule for one column, under whatever name."""
        return (
            replace(self, everywhere=self.texts(column), by_column={}) if self.by_column else self
        )

    def texts(self, column: str) -> tuple[str, ...]:
        """The values that were given for a column."""
        return self.by_column.get(column, self.everywhere)

    def numbers(self, column: str) -> list[float]:
        """Those of them that are numbers."""
        return [float(text) for text in self.texts(column) if _is_number(text)]

    def is_data(self, label: str) -> bool:
        """Whether a label that looks like a total or a missing value is known to be neither."""
        return label in self.kept or label in self.known

    def matches(self, column: str, values: Labels) -> Bools:
        """Where an array holds a value that was given."""
        numbers, texts = self.numbers(column), set(self.texts(column))
        if values.dtype.kind in "iuf":
            with np.errstate(over="ignore"):
                return np.isin(
                    values, np.array(numbers, values.dtype if values.dtype.kind == "f" else float)
                )
        spelt = (tidy(label_text(value)) for value in values)
        found = (text in texts or (_is_number(text) and float(text) in numbers) for text in spelt)
        return np.fromiter(found, bool, len(values))

    def markers(
        self, column: str, texts: Collection[str], declared: bool = False
    ) -> tuple[set[str], list[str]]:
        """The texts that are words for missing, and notes on them and on any that stay labels.

        `declared` says that the column's type lists its labels.
        """
        words = {text: tidy(text) for text in texts if text.strip(QUOTED + " ") in MISSING_LABELS}
        if not words:
            return set(), []
        others = [tidy(text) for text in texts if text not in words and tidy(text)]
        typed = not declared and meanings(others[:1000]) is not None
        company = {*others, *self.known} - MISSING_LABELS

        def is_label(text: str, word: str) -> bool:
            if self.is_data(word) or typed:
                return self.is_data(word)
            return declared or QUOTED in text or _is_name(word, company)

        gone = {text for text, word in words.items() if not is_label(text, word)}
        taken = sorted({words[text] for text in gone} - {*self.texts(column)})
        stays = sorted({word for text, word in words.items() if text not in gone})
        stays = [
            word for word in stays if not self.is_data(word) and word not in self.texts(column)
        ]
        return gone, taken_as("missing", column, taken) + taken_as("a label", column, stays)

    def sentinel_note(self, column: str, values: Floats, rows: Floats | None = None) -> list[str]:
        """The note on codes such as -999 that lie far from a column's other values.

        `rows` counts the rows with each value, where that is not one.
        """
        if len(values) < 4 or not _ends_in_sentinel(values):
            return []
        values, far = self._far_codes(values)
        count = int(far.sum() if rows is None else rows[far].sum())
        if not count or (count == 1 and abs(values[far][0]) < 999 and values[far][0] > -99):
            return []
        codes = [label_text(code) for code in np.unique(values[far])]
        return [
            f"{quoted(column)} is {' or '.join(codes)} in {counted(count, 'row')}, far "
            "from its other values, and was analysed so. If that means missing, give "
            f"{option_for('missing', codes)}."
        ]

    def doubtful_note(self, column: str, encoded: Encoded) -> list[str]:
        """The note on labels such as -99 or "?", which may mean missing but stay labels."""
        labels = encoded.labels
        if labels.dtype.kind == "O":
            texts = {"+", "++", *_DOUBTFUL_LABELS}.intersection(labels.tolist())
            found = [] if texts & {"+", "++"} else [x for x in _DOUBTFUL_LABELS if x in texts]
        elif labels.dtype.kind in "iuf" and len(labels) > 2 and _ends_in_sentinel(labels):
            values, far = self._far_codes(labels[labels_present(encoded)])
            found = list(map(label_text, np.sort(values[far])))
        else:
            return []
        return taken_as("a label", column, [text for text in found if not self.is_data(text)])

    def _far_codes(self, values: Labels) -> tuple[Floats, Bools]:
        """The values in double precision, and which of them are codes far from the others."""
        values = values.astype(float)
        suspect = are_sentinels(values)
        values[suspect] = values[suspect].round(2)
        rest = values[~suspect & np.isfinite(values)]
        if len(rest) < 2:
            return values, np.zeros(len(values), bool)
        least, greatest = float(rest.min()), float(rest.max())
        reach = max(2 * (greatest - least), abs(greatest + least) / 4)
        far = (values > greatest + reach) | (values < least - reach)
        if least >= 0:  # -1 is no stranger among 0 and 1
            far |= values <= (-1 if least > 0 and greatest > 2 else -7)
        kept = [float(text) for text in self.kept if _is_number(text)]
        return values, suspect & far & ~np.isin(values, kept)


def option_for(name: str, texts: Sequence[str]) -> str:
    """An option that lists these values, as it is typed in Python and on the command line."""
    python = ", ".join(text if _is_number(text) else repr(text) for text in texts[:8])
    flag = ",".join(texts[:8])
    flag = flag if re.fullmatch(r"[\w.,/-]+", flag) else json.dumps(flag, ensure_ascii=False)
    return f"{name}=[{python}] (--{name}{'=' if flag.startswith('-') else ' '}{flag})"


def taken_as(what: Literal["missing", "a label"], column: str, words: list[str]) -> list[str]:
    """The note on a guess about some words, if there are any."""
    option = option_for("keep" if what == "missing" else "missing", words)
    note = f"{listed(words)} in {quoted(column)} was taken as {what}. If it is not, give {option}."
    return [note] if words else []


def _is_number(text: str) -> bool:
    return NUMBER.fullmatch(text) is not None or text in ("inf", "-inf")


def _is_name(word: str, company: set[str]) -> bool:
    if word in _COMPANY and any(map(_COMPANY[word].fullmatch, company)):
        return True
    genotypes = set("".join(company)) <= set("ACGT")
    return word == "NA" and company <= _PLACE_CODES and not genotypes


def _texts(option: str, given: object) -> tuple[str, ...]:
    if given is None:
        return ()
    single = isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable)
    values = [given] if single or getattr(given, "ndim", 1) == 0 else list(given)  # type: ignore[call-overload]
    for value in values:
        if not (isinstance(value, str | Real | np.generic | None) or hasattr(value, "year")):
            raise OptionError(
                f"{option} lists numbers and words, as in {option}=[-999, 'ND'], and cannot hold "
                f"{quoted(value)}."
            )
    return tuple([tidy(label_text(value)) for value in values if not is_missing(value)])


def split_options(
    given: Mapping[str, object], known: Iterable[object]
) -> tuple[MissingRule, dict[str, object]]:
    """The rule for missing values, and those options given that only a file can have."""
    for name in given:
        if name not in _ALL:
            meant = suggestion(_ELSEWHERE.get(name, name), _ALL)
            raise OptionError(
                f"There is no option {quoted(name)} for reading data. {meant} Options of the "
                "analysis go to the estimator."
            )
    rule = MissingRule.of(given.get("missing"), given.get("keep"), known)
    return rule, {name: given[name] for name in _FOR_FILES if given.get(name) is not None}
