"""What the labels of categories mean to a law: whole numbers, first digits or genotypes."""

import re
from dataclasses import dataclass

import numpy as np

from cbmframe.arrays import Ints, Labels
from cbmframe.errors import DataError, quoted
from cbmframe.reduction.shares import ObservedCells
from cbmframe.tables.labels import Factor, label_text, objects
from cbmframe.tables.missing import option_for

_WHOLE = re.compile(r"-?\d{1,15}(\.0*)?")
_CENSORED = re.compile(r"(?:[<>]=?|[≤≥]) ?\d+|\d+ ?(?:\+|[-–] ?\d+|to \d+|or \w+)")
_AMOUNT = re.compile(
    r"[-+−(]?[$€£¥₹]? ?[-−]?(?P<digits>[\d.,' ]*\d)\.?(?:[eE][-+]?\d+)? ?[$€£¥₹]?\)?"
)
_GENOTYPES = (
    re.compile(r"([^/|]+?) *([/|]) *([^/|]+)"),
    re.compile(r"([^\W_]+)([ :_-])([^\W_]+)"),
    re.compile(r"([^\W\d_]\d+)()([^\W\d_]\d+)"),
    re.compile(r"(\S)()(\S)"),
)
_NO_ALLELE, _DOUBTFUL_ALLELES = (".", "?"), ("N", "0", "-")


def _used(cells: ObservedCells) -> list[tuple[int, str]]:
    """The categories that were observed, with their text. The others may be anything."""
    used = np.unique(cells.category[cells.counts > 0]).tolist()
    return [(place, label_text(cells.categories.labels[place])) for place in used]


def _not_read(cells: ObservedCells, text: str, needs: str) -> DataError:
    return DataError(
        f"{quoted(cells.categories.name)} has the category {quoted(text)}, but {needs}"
    )


def whole_numbers(cells: ObservedCells, law: str, *, signed: bool = False) -> Ints:
    """The value of each category."""
    values = np.zeros(len(cells.categories.labels), np.int64)
    for place, text in _used(cells):
        if _CENSORED.fullmatch(text):
            needs = f"{law} needs each value, and this label hides them. Give the values themselves"
            raise _not_read(cells, text, f"{needs}, or shares fixed in advance as a mapping.")
        if not _WHOLE.fullmatch(text) or (text[0] == "-" and not signed):
            raise _not_read(
                cells,
                text,
                f"{law} needs whole numbers{'' if signed else ' of 0 or more'}. Write '~ value' "
                "for a row for each unit, or 'units ~ value' for a table of frequencies.",
            )
        values[place] = int(text.partition(".")[0])
    return values


def first_digits(cells: ObservedCells, notes: list[str]) -> ObservedCells:
    """The counts of the digits 1 to 9, from those digits or from amounts."""
    labels = cells.categories.labels
    if labels.dtype.kind in "iuf" and np.isfinite(labels).all():
        sizes = np.abs(labels.astype(float))
        powers = 10 ** np.floor(np.log10(np.where(sizes > 0, sizes, 1)) + 1e-14).clip(-307)
        digits = (sizes / powers * (1 + 1e-13)).astype(np.int64).clip(max=9)  # 0.3 / 0.1 is under 3
        are_digits = bool(np.isin(labels, np.arange(10)).all())
    else:
        digits, are_digits = np.zeros(len(labels), np.int64), True
        for place, text in _used(cells):
            if not (amount := _AMOUNT.fullmatch(text)):
                raise _not_read(cells, text, "Benford's law needs amounts, or their first digits.")
            digits[place] = next((int(each) for each in amount["digits"] if each in "123456789"), 0)
            are_digits &= len(text) == 1
    if zeros := cells.counts[digits[cells.category] == 0].sum():
        if zeros == cells.counts.sum():
            raise DataError("Every value is 0, and Benford's law needs a first digit of 1 to 9.")
        notes.append(f"Values of 0 have no first digit, and were left out: {zeros:,.0f} in all.")
    if not are_digits:
        notes.append(
            f"Each value of {quoted(cells.categories.name)} counts under its leading digit."
        )
    return cells.regrouped(Factor(cells.categories.name, np.arange(1, 10), True), digits - 1)


@dataclass(frozen=True)
class GenotypeSpelling:
    """`pairs` has two rows: each category's earlier and later allele.

    `seen` has the data's label for each such pair, and `joint` goes between the alleles of any
    other. It is None where a genotype is the number of copies of the second allele.
    """

    alleles: Labels
    pairs: Ints
    seen: dict[tuple[int, int], str]
    joint: str | None

    def labels(self, earlier: Ints, later: Ints) -> Labels:
        """Genotypes as the data spell them."""
        if self.joint is None:
            return earlier + later
        pairs = zip(earlier.tolist(), later.tolist(), strict=True)
        return objects(
            [self.seen.get(pair) or self.joint.join(self.alleles[list(pair)]) for pair in pairs]
        )


def read_genotypes(cells: ObservedCells, notes: list[str]) -> GenotypeSpelling:
    """Labels such as AA and Aa, A/T, A1A2, or 0, 1 and 2."""
    used, pairs = _used(cells), np.zeros((2, len(cells.categories.labels)), np.int64)
    places = [place for place, _ in used]
    if all(text in ("0", "1", "2") for _, text in used):
        copies = np.array([int(text) for _, text in used])
        pairs[:, places] = copies // 2, (copies + 1) // 2
        return GenotypeSpelling(np.arange(2), pairs, {}, None)
    diploid = (_GENOTYPES[0].fullmatch(text) for _, text in used)
    alleles_seen = {allele for found in diploid if found for allele in found.group(1, 3)}
    if haploid := [text for _, text in used if text in alleles_seen]:
        raise _not_read(
            cells,
            haploid[0],
            "that is one allele among genotypes of two, as in a haploid call. Hardy-Weinberg "
            f"applies to the others: leave it out with {option_for('missing', haploid)}.",
        )
    # Longest first, so that a code such as -9 is the one named among 0, 1 and 2.
    parts = {
        text: _split(cells, text, used) for _, text in sorted(used, key=lambda each: -len(each[1]))
    }
    alleles = sorted(
        {each for one, _, other in parts.values() for each in (one, other)},
        key=lambda each: (len(each), each),
    )
    mixed = {each for one, _, other in parts.values() if one != other for each in (one, other)}
    for text, (one, _, other) in parts.items():
        apart = one in _DOUBTFUL_ALLELES and one not in mixed and len(alleles) > 2
        if apart or one in _NO_ALLELE or other in _NO_ALLELE:
            raise _not_read(
                cells,
                text,
                "that looks like a failed call. Remove those rows, or mark them as missing.",
            )
    position = {allele: place for place, allele in enumerate(alleles)}
    seen: dict[tuple[int, int], str] = {}
    twins = []
    for place, text in used:
        earlier, later = pairs[:, place] = sorted(position[each] for each in parts[text][::2])
        if (first := seen.setdefault((earlier, later), text)) != text:
            twins.append(f"Labels such as {quoted(first)} and {quoted(text)} are one genotype.")
    notes += twins[:1]
    return GenotypeSpelling(objects(alleles), pairs, seen, parts[used[0][1]][1])


def _split(cells: ObservedCells, text: str, used: list[tuple[int, str]]) -> tuple[str, str, str]:
    """An allele, what joins the two, and the other."""
    among_copies = not text.isalpha() and any(other in ("0", "1", "2") for _, other in used[:4])
    for form in _GENOTYPES:
        if (found := form.fullmatch(text)) and not among_copies:
            return found[1], found[2], found[3]
    odd = (
        next((other for _, other in used if other not in ("0", "1", "2")), text)
        if among_copies
        else text
    )
    raise _not_read(
        cells,
        odd,
        "Hardy-Weinberg needs genotypes of two alleles, such as 'AA', 'Aa' or 'A/T', or else only "
        "the numbers 0, 1 and 2.",
    )
