"""Follow-ups whose work grows fast, each beside its plainer kin as a yardstick."""

import itertools

import numpy as np
import pandas as pd
from case import Case


def factorial(factors):
    """Two replicates of each cell."""
    cells = list(itertools.product(["low", "high"], repeat=factors)) * 2
    data = pd.DataFrame(cells, columns=[f"f{number}" for number in range(factors)])
    return data.assign(y=np.random.default_rng(26).normal(size=len(data)))


def groups(levels):
    """Of 3 to 12 rows, with unequal variances."""
    rng = np.random.default_rng(26)
    group = np.repeat(np.arange(levels), rng.integers(3, 13, levels))
    return pd.DataFrame({"g": group, "y": rng.normal(0, rng.uniform(1, 3, levels)[group])})


def anova(kind):
    """In a balanced design the types agree."""

    def prepare(data):
        import betahat as bh

        formula = "y ~ " + " * ".join(data.columns[:-1])
        return lambda: bh.aov(formula, data).anova(kind)["sum_sq"].to_numpy()

    return prepare


def games_howell(data):
    import betahat as bh
    from betahat.analysis.comparisons import _critical

    def run():
        _critical.cache_clear()  # or only the first run would find the quantiles
        return bh.games_howell("y ~ g", data)["estimate"].to_numpy()

    return run


def pairwise(data):
    import betahat as bh

    return lambda: bh.aov("y ~ g", data).pairwise("g")["estimate"].to_numpy()


CASES = [
    Case(
        "type-3-factorial",
        "fit and Type 3 table of a 2^8 factorial",
        factorial,
        8,
        3,
        {"betahat": anova(3), "Type 2": anova(2)},
    ),
    Case(
        "games-howell",
        "games_howell on 100 levels",
        groups,
        100,
        6,
        {"betahat": games_howell, "pairwise": pairwise},
    ),
]
