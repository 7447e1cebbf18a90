"""A compact letter display (Piepho, 2004): a shared letter means no difference was found.

The letters are a greedy clique cover of the graph of such pairs, swept of redundant cliques.
"""

import string

import numpy as np

from cbmframe.arrays import Bools

_ALPHABET = string.ascii_lowercase + string.ascii_uppercase


def letters_of(differ: Bools) -> list[str]:
    """Each group's letters, from a symmetric table of which differ. "a" starts at the first group.

    After "Z" come "a1", "b1" and so on.
    """
    alike = ~differ
    unlettered, cliques = alike.copy(), []
    for first in range(len(alike)):
        # A group that differs from all the others is left with only itself to cover.
        while unlettered[first].any():
            members = _maximal_clique(alike, first, int(np.flatnonzero(unlettered[first])[-1]))
            unlettered[np.ix_(members, members)] = False
            cliques.append(members)
    texts = [""] * len(alike)
    for number, members in enumerate(sorted(_swept(cliques, len(alike)))):
        cycle, place = divmod(number, len(_ALPHABET))
        for group in members:
            texts[group] += f"{_ALPHABET[place]}{cycle or ''}"
    return texts


def _maximal_clique(alike: Bools, one: int, other: int) -> list[int]:
    """Two alike groups, with as many more as are all alike, tried onwards from the first."""
    members = alike[one] & alike[other]
    for group in np.roll(np.arange(len(alike)), -one):
        if members[group]:
            members &= alike[group]
    return np.flatnonzero(members).tolist()


def _swept(cliques: list[list[int]], groups: int) -> list[list[int]]:
    """The cliques, less any whose pairs the others all cover."""
    covered, kept = np.zeros((groups, groups), np.intp), []
    for members in cliques:
        covered[np.ix_(members, members)] += 1
    for members in cliques:
        if (covered[np.ix_(members, members)] > 1).all():
            covered[np.ix_(members, members)] -= 1
        else:
            kept.append(members)
    return kept
