"""A 4 × 3 within-subject design, through repeated_measures and through Error()."""

import warnings

import numpy as np
import pandas as pd
from case import Case


def trial(subjects):
    rng = np.random.default_rng(15)
    subject, a, b = np.indices((subjects, 4, 3)).reshape(3, -1)
    y = rng.normal(size=subjects)[subject] + 0.1 * a + 0.05 * a * b + rng.normal(size=len(a))
    return pd.DataFrame({"id": subject, "a": a, "b": b, "y": y})


def incomplete_trial(subjects):
    """One measurement in twenty is lost."""
    return trial(subjects).sample(frac=0.95, random_state=15).sort_index()


def by_repeated_measures(data):
    import betahat as bh

    return lambda: bh.repeated_measures("y ~ a * b", data, "id").anova()["statistic"].to_numpy()


def by_strata(data):
    import betahat as bh

    def run():
        table = bh.aov("y ~ a * b + Error(id / (a * b))", data).anova()
        return table["statistic"].dropna().to_numpy()

    return run


def by_unbalanced_strata(data):
    import betahat as bh

    run = by_strata(data)

    def quietly():
        with warnings.catch_warnings(action="ignore", category=bh.BetahatWarning):
            return run()

    return quietly


def by_statsmodels(data):
    from statsmodels.stats.anova import AnovaRM

    return lambda: AnovaRM(data, "y", "id", ["a", "b"]).fit().anova_table["F Value"].to_numpy()


def by_pingouin(data):
    import pingouin

    return lambda: pingouin.rm_anova(data, dv="y", within=["a", "b"], subject="id")["F"].to_numpy()


def cases(route, betahat, about):
    """AnovaRM has an indicator per subject, so it runs only at the smallest size."""
    peers = {size: {"pingouin": by_pingouin} for size in (200, 2_000, 10_000, 100_000)}
    peers[200]["AnovaRM"] = by_statsmodels
    return [
        Case(
            f"{route}-{size}",
            f"4 × 3 within design, {size:,} subjects, by {about}",
            trial,
            size,
            10,
            {"betahat": betahat, **others},
        )
        for size, others in peers.items()
    ]


CASES = [
    *cases("repeated", by_repeated_measures, "repeated_measures"),
    *cases("strata", by_strata, "Error(id / (a * b))"),
    *(
        Case(
            f"strata-unbalanced-{size}",
            f"the same strata with 5% of the rows lost, {size:,} subjects",
            incomplete_trial,
            size,
            10,
            {"betahat": by_unbalanced_strata},
        )
        for size in (10_000, 100_000)
    ),
]
