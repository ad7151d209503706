"""Fits, ANOVA, influence and selection, each on seeded data."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from case import TENFOLD, Case
from core_tools import TOOLS

FITTERS = ("statsmodels", "pyfixest", "polars-ols", "R")


@dataclass(frozen=True)
class Workload:
    """``task`` is fit, cold, anova, tukey, influence or subsets."""

    name: str
    about: str
    task: str
    rows: int
    numeric: int = 0
    levels: tuple[int, ...] = ()
    peers: tuple[str, ...] = FITTERS
    correlation: float = 0.0
    tolerance: float = 1e-8

    @property
    def predictors(self):
        return [f"x{i}" for i in range(self.numeric)]

    @property
    def factors(self):
        return list("abc"[: len(self.levels)])

    @property
    def formula(self):
        sign = " * " if self.task == "anova" else " + "
        return "y ~ " + sign.join(self.predictors + self.factors)

    def data(self, rows):
        """Neighbouring predictors have the given correlation. Factors are text."""
        random = np.random.default_rng(1)
        columns, y, x = {}, random.normal(size=rows), random.normal(size=rows)
        for place, name in enumerate(self.predictors):
            x = self.correlation * x + (1 - self.correlation**2) ** 0.5 * random.normal(size=rows)
            columns[name] = x
            if self.task != "subsets" or place % 4 == 0:
                y += random.uniform(0.3, 1.0) * x
        for name, count in zip(self.factors, self.levels):
            codes = random.integers(count, size=rows)
            columns[name] = pd.Index([f"{name}{i:03}" for i in range(count)]).take(codes)
            y += random.normal(size=count)[codes]
        return pd.DataFrame(columns | {"y": y})

    def case(self):
        cells = math.prod(self.levels) if self.task == "anova" else sum(self.levels)
        tiny = min(self.rows, 100 + 2 * self.numeric + 12 * cells)
        tools = {tool: partial(TOOLS[tool], self) for tool in ("betahat", *self.peers)}
        return Case(self.name, self.about, self.data, self.rows, tiny, tools, self.tolerance)


FLOOR, BOTH = (*FITTERS, "X'X"), ("statsmodels", "R")
SMALL = Workload("small", "100 × 5, repeated", "fit", 100, 5)
INFLUENCE = Workload(
    "influence", "the table and DFBETAS of a fit of 5,000 × 10", "influence", 5_000, 10, (), BOTH
)
WORKLOADS = [
    SMALL,
    replace(SMALL, name="cold", about="the same, with the formula caches emptied", task="cold"),
    Workload("tall", "1e6 × 20", "fit", 10**6, 20, peers=(*FLOOR, "cholesky", TENFOLD)),
    Workload(
        "wide", "20,000 × 1,000", "fit", 20_000, 1_000, peers=("statsmodels", "pyfixest", "X'X")
    ),
    Workload(
        "ill-conditioned",
        "1e6 × 10, neighbours correlated at 1 - 1e-8",
        "fit",
        10**6,
        10,
        peers=FLOOR,
        correlation=1 - 1e-8,
        tolerance=1e-4,  # for the peers' own errors
    ),
    Workload(
        "factor",
        "1e6 × 5 and a text factor of 200 levels",
        "fit",
        10**6,
        5,
        (200,),
        ("pyfixest", TENFOLD),
    ),
    Workload(
        "crossed",
        "200,000 × 5 and text factors of 300 and 200 levels",
        "fit",
        200_000,
        5,
        (300, 200),
        ("pyfixest", "cholesky"),
        tolerance=1e-6,
    ),
    Workload(
        "anova",
        "Type 2 table of 4 × 5 × 6 text factors, 1e6 rows",
        "anova",
        10**6,
        0,
        (4, 5, 6),
        (*BOTH, TENFOLD),
    ),
    Workload(
        "tukey", "all pairs of 20 levels, 400 rows", "tukey", 400, 0, (20,), BOTH, tolerance=1e-5
    ),
    INFLUENCE,
    replace(
        INFLUENCE, name="influence-1e6", about="the same on 1e6 rows", rows=10**6, peers=("R",)
    ),
    Workload(
        "subsets",
        "best subsets of 30 predictors correlated at 0.7, every fourth active (R is leaps)",
        "subsets",
        500,
        30,
        peers=("R",),
        correlation=0.7,
    ),
]
CASES = [workload.case() for workload in WORKLOADS]
