import itertools

import numpy as np
import pytest
from scipy import stats

from cbmframe.arrays import bounds_of
from cbmframe.counts.design import CountDesign


def _design(sizes, weights):
    shares = [np.asarray(each, dtype=float) / np.sum(each) for each in weights]
    starts = bounds_of(np.array([len(each) for each in shares]))
    return CountDesign(np.array(sizes, dtype=np.int64), starts, np.concatenate(shares))


def _every_table(design, disparity):
    values, masses = np.zeros(1), np.ones(1)
    for index, size in enumerate(design.sizes):
        shares = design.shares[design.starts[index] : design.starts[index + 1]]
        heads = itertools.product(range(size + 1), repeat=len(shares) - 1)
        counts = np.array([(*head, size - sum(head)) for head in heads if sum(head) <= size])
        own = disparity.terms(counts.astype(float), size * shares).sum(axis=1)
        values = np.add.outer(values, own).ravel()
        masses = np.outer(masses, stats.multinomial.pmf(counts, size, shares)).ravel()
    return values, masses


@pytest.fixture(scope="session")
def design():
    """Makes a design from the classes' sizes and their shares up to a factor."""
    return _design


@pytest.fixture(scope="session")
def every_table():
    """Gives the statistic and the chance of every possible table, by brute force."""
    return _every_table
