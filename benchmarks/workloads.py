"""The workloads, each with seeded data."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

FITTERS = ("statsmodels", "pyfixest", "polars-ols", "R")


@dataclass(frozen=True)
class Workload:
    """``task`` is fit, cold, anova, tukey, influence or subsets."""

    name: str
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

    def data(self):
        """Neighbouring predictors have the given correlation. Factors are text."""
        random = np.random.default_rng(1)
        columns, y, x = {}, random.normal(size=self.rows), random.normal(size=self.rows)
        for place, name in enumerate(self.predictors):
            x = self.correlation * x + (1 - self.correlation**2) ** 0.5 * random.normal(
                size=self.rows
            )
            columns[name] = x
            if self.task != "subsets" or place % 4 == 0:
                y += random.uniform(0.3, 1.0) * x
        for name, count in zip(self.factors, self.levels):
            codes = random.integers(count, size=self.rows)
            columns[name] = pd.Index([f"{name}{i:03}" for i in range(count)]).take(codes)
            y += random.normal(size=count)[codes]
        return pd.DataFrame(columns | {"y": y})


def tenfold(workload, peers):
    """``peers`` are those that still fit in 24 GB."""
    return replace(workload, name=f"{workload.name}-x10", rows=10 * workload.rows, peers=peers)


SMALL = Workload("small", "fit", 100, 5)
TALL = Workload("tall", "fit", 10**6, 20)
WIDE = Workload("wide", "fit", 20_000, 1_000)
# The peers' own errors on this one are what the tolerance allows for.
ILL = Workload("ill-conditioned", "fit", 10**6, 10, correlation=1 - 1e-8, tolerance=1e-4)
ANOVA = Workload("anova", "anova", 10**6, levels=(4, 5, 6), peers=("statsmodels", "R"))
FACTOR = Workload("factor", "fit", 10**6, 5, (200,))
CROSSED = Workload("crossed", "fit", 10**6, 5, (500, 300), ("pyfixest",), tolerance=1e-6)
INFLUENCE = Workload("influence", "influence", 5_000, 10, peers=("statsmodels", "R"))

WORKLOADS = {
    workload.name: workload
    for workload in (
        SMALL,
        replace(SMALL, name="cold", task="cold"),
        TALL,
        WIDE,
        ILL,
        FACTOR,
        CROSSED,
        ANOVA,
        Workload("tukey", "tukey", 400, levels=(20,), peers=("statsmodels", "R"), tolerance=1e-5),
        INFLUENCE,
        replace(INFLUENCE, name="influence-1e5", rows=10**5, peers=("R",)),
        replace(INFLUENCE, name="influence-1e6", rows=10**6, peers=("R",)),
        Workload("subsets", "subsets", 500, 30, peers=("R",), correlation=0.7),
        tenfold(SMALL, FITTERS),
        tenfold(TALL, FITTERS),
        tenfold(WIDE, ("pyfixest", "polars-ols")),
        tenfold(ILL, FITTERS),
        tenfold(FACTOR, ("pyfixest",)),
        tenfold(CROSSED, ("pyfixest",)),
        tenfold(ANOVA, ()),
    )
}
