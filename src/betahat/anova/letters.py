"""Compact letter displays: levels that share no letter differ."""

import string

import numpy as np

from betahat.arrays import Array
from betahat.errors import ModelError


def compact_letters(means: Array, p_values: Array, alpha: float) -> list[str]:
    """A letter for each of some cliques that cover all the pairs that do not differ.

    ``p_values`` are those of the pairs, in the order of `np.triu_indices`.
    """
    count = len(means)
    alike, pairs = np.eye(count, dtype=bool), np.triu_indices(count, 1)
    known = ~np.isnan(means)
    if np.isnan(p_values[known[pairs[0]] & known[pairs[1]]]).any():
        raise ModelError("Letters need every p-value, and some are NaN; the table's notes say why.")
    alike[pairs] = alike[pairs[::-1]] = ~(p_values < alpha)
    order = np.argsort(-means, kind="stable")[: known.sum()]
    alike = alike[np.ix_(order, order)]
    covered, cliques = np.zeros_like(alike), []
    for i, j in zip(*np.nonzero(np.triu(alike, 1) | np.diag(alike.sum(axis=1) == 1))):
        if not covered[i, j]:
            clique, open_to = [], alike[i] & alike[j]
            for other in np.flatnonzero(open_to):
                if open_to[other]:
                    clique.append(other)
                    open_to = open_to & alike[other]
            covered[np.ix_(clique, clique)] = True
            cliques.append(clique)
    marks = [""] * count
    for number, clique in enumerate(sorted(cliques)):
        turn, place = divmod(number, len(string.ascii_letters))
        for member in order[clique]:
            marks[member] += string.ascii_letters[place] + (str(turn) if turn else "")
    return marks
