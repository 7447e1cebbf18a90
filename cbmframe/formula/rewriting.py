"""A model's formula with other random terms, or another outcome, for the call that a note gives."""

import re
from collections.abc import Iterable, Sequence

from cbmframe.formula.terms import RandomTerm, Term, spelt


def random_text(term: RandomTerm) -> str:
    """As lme4 writes it."""
    group = term.written_group
    if term.is_unstructured:
        return f"us({term.effects[0].written(as_levels=False)} | {group})"
    effects = ["0"] * (not term.has_intercept) + [*map(Term.written, term.effects)]
    return f"({' + '.join(effects) or 1} {'|' if term.is_correlated else '||'} {group})"


def random_intercept(*columns: str) -> str:
    """The term for each combination of these columns' labels."""
    return f"(1 | {':'.join(map(spelt, columns))})"


def _masked(text: str) -> str:
    """With blanks for what lies in backticks or brackets, except for the bars of random terms."""
    depth, found = 0, []
    for letter in re.sub(r"`[^`]*`", lambda name: "_" * len(name[0]), text):
        depth -= letter == ")"
        found.append(letter if not depth else "!" if letter == "|" else " ")
        depth += letter == "("
    return "".join(found)


def with_random(text: str, random: Iterable[RandomTerm]) -> str:
    """The formula with these in place of its own random terms."""
    for found in reversed([*re.finditer(r"\+?\s*(us\s*)?\( *!+ *\)", _masked(text))]):
        text = text[: found.start()].rstrip() + text[found.end() :]
    end = len(_masked(text).partition("|")[0].rstrip())
    fixed = re.sub(r"~\s*\+", "~", text[:end])
    return " + ".join([fixed, *map(random_text, random)]) + text[end:]


def anova_call(text: str, clusters: Sequence[Term]) -> str:
    """The same fixed terms, with these columns as clusters in place of any random terms."""
    names = ", ".join(f'"{each.name}"' for each in clusters)
    option = "" if not clusters else f", cluster={names if len(clusters) == 1 else f'[{names}]'}"
    return f'Anova("{with_random(text, ())}"{option})'


def with_logarithm(text: str, outcomes: Sequence[Term]) -> str | None:
    """The formula for the logarithm of its outcome, if that is one plain column."""
    if len(outcomes) != 1 or not outcomes[0].column:
        return None
    return f"log({outcomes[0].written()}) {text[_masked(text).index('~') :]}"
