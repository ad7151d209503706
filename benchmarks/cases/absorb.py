"""Absorbed factors and clustered errors, on panels of workers who are each seen for ten years."""

import warnings
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
from case import TENFOLD, Case

YEARS = 10
PREDICTORS = [f"x{j}" for j in range(5)]
SLOPES = "y ~ " + " + ".join(PREDICTORS)
MILLION, TINY = 10**6, 2_000


def random_moves(random, rows):
    return random.integers(rows // 230, size=rows)


def sticky_moves(random, rows):
    """One worker in twenty moves each year, and a few firms are far larger than the rest."""
    sizes = 0.2 + random.pareto(2, rows // 50)
    hired = (np.arange(rows) % YEARS == 0) | (random.random(rows) < 0.05)
    employers = random.choice(len(sizes), hired.sum(), p=sizes / sizes.sum())
    return employers[hired.cumsum() - 1]


def chain_moves(random, rows):
    """Always to the next firm, so news of one firm takes many steps to reach another."""
    return np.arange(rows) % (rows // 230)


def with_response(random, effects, **factors):
    columns = {name: 0.3 * effects + random.normal(size=len(effects)) for name in PREDICTORS}
    y = sum(columns.values()) + effects + random.normal(size=len(effects))
    return pd.DataFrame(columns | factors | {"y": y})


def panel(moves, rows):
    random = np.random.default_rng(1)
    (worker, year), firm = np.divmod(np.arange(rows), YEARS), moves(random, rows)
    effects = sum(random.normal(size=codes.max() + 1)[codes] for codes in (worker, firm))
    return with_response(random, effects, worker=worker, firm=firm, year=year)


def clustered(rows):
    random = np.random.default_rng(1)
    g, cluster = (random.integers(min(count, rows // 20), size=rows) for count in (200, 1_000))
    return with_response(random, random.normal(size=200)[g], g=g, cluster=cluster)


def answer(coefficients, errors, data):
    # pyfixest's df take workers and firms to be connected, which scales all its standard errors.
    scale = errors.iloc[0] if "year" in data else 1.0
    return coefficients.to_numpy(), errors.to_numpy() / scale


def betahat(formula, data):
    import betahat as bh

    def call():
        fit = bh.ols(formula, data)
        fit = fit.robust("cluster", groups="cluster") if "cluster" in data else fit
        return answer(fit.params[PREDICTORS], fit.bse[PREDICTORS], data)

    return call


def pyfixest(absorbed, demeaner, data):
    import pyfixest as pf

    options = {"lean": True, "store_data": False, "copy_data": False, "fixef_rm": "none"}
    options["vcov"] = {"CRV1": "cluster"} if "cluster" in data else "iid"

    def call():
        fit = pf.feols(f"{SLOPES} | {absorbed}", data, demeaner=getattr(pf, demeaner)(), **options)
        return answer(fit.coef(), fit.se(), data)

    return call


def case(name, about, data, formula, absorbed, demeaners):
    """Beside pyfixest with each demeaner that may be its best."""
    ours = partial(betahat, formula)
    peers = {label: partial(pyfixest, absorbed, demeaner) for label, demeaner in demeaners.items()}
    return Case(name, about, data, MILLION, TINY, {"betahat": ours, **peers, TENFOLD: ours}, 1e-6)


LSMR = {"pyfixest, LSMR": "LsmrDemeaner"}
BOTH = {"pyfixest": "MapDemeaner"} | LSMR
THREE = "worker + firm + year"


def three_factors(kind, moves, demeaners):
    about = f"1e6 × 5, absorbing workers, firms and years; {kind} moves"
    data, formula = partial(panel, moves), f"{SLOPES} | {THREE}"
    return case(f"absorb-{kind}", about, data, formula, THREE, demeaners)


CASES = [
    case(
        "absorb-workers",
        "1e6 × 5, absorbing 100,000 workers",
        partial(panel, random_moves),
        f"{SLOPES} | worker",
        "worker",
        BOTH,
    ),
    # Its default demeaner is tens of times slower where workers seldom move, or move in a chain.
    three_factors("random", random_moves, BOTH),
    three_factors("sticky", sticky_moves, LSMR),
    three_factors("chain", chain_moves, LSMR),
    case(
        "clusters",
        "1e6 × 5 and C(g) of 200 levels, which pyfixest absorbs; 1,000 clusters",
        clustered,
        f"{SLOPES} + C(g)",
        "g",
        BOTH,
    ),
]


def random_factors(count, share, rows):
    """Each factor has ``share`` times as many levels as there are rows."""
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.integers(int(share * rows), size=(rows, count))).add_prefix("f")
    weights = 10 ** random.uniform(0, 8, rows)
    return data.assign(x=random.normal(size=rows), y=random.normal(size=rows), w=weights)


def all_absorbed(weights, data):
    import betahat as bh

    def call():
        # A refusal is an answer too: what is timed is how long the user waits.
        with suppress(bh.ModelError), warnings.catch_warnings(action="ignore"):
            bh.ols(f"y ~ x | {' + '.join(data.filter(like='f'))}", data, weights=weights)
        return []

    return call


CASES += [
    Case(
        "absorb-uneven",
        "20,000 rows, three factors of 2,000 levels, weights spanning 1e8",
        partial(random_factors, 3, 0.1),
        20_000,
        500,
        {"betahat": partial(all_absorbed, "w"), "unweighted": partial(all_absorbed, None)},
    ),
    Case(
        "absorb-crowded",
        "20,000 rows, five factors with more levels in all than rows: the time to refuse",
        partial(random_factors, 5, 0.22),
        20_000,
        100,
        {"betahat": partial(all_absorbed, None)},
    ),
]
