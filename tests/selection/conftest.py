"""Slow and plain counterparts of the searches, which refit a formula for every model."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from support import close, quiet, same_fit

import betahat as bh


def columns_by_term(fit):
    layout = fit._model.design.layout
    return {term.name: [layout.names[column] for column in term.columns] for term in layout.terms}


class Refits:
    """Every model that a search of ``fit`` may visit, by its set of terms."""

    def __init__(self, formula, data, **options):
        with quiet():
            self.fit = fit = bh.ols(formula, data, **options)
            lead = ["1" if "Intercept" in fit.params else "0"]
            self.models = {}
            for size in range(len(fit.terms) + 1):
                for terms in filter(self.is_marginal, combinations(fit.terms, size)):
                    own = bh.ols("y ~ " + " + ".join([*lead, *terms]), data, **options)
                    if self.keeps_coding(own):
                        self.models[frozenset(terms)] = own

    def is_marginal(self, terms):
        inner = (
            other
            for term in terms
            for other in self.fit.terms
            if set(other.split(":")) < set(term.split(":"))
        )
        return all(other in terms for other in inner)

    def keeps_coding(self, own):
        return columns_by_term(own).items() <= columns_by_term(self.fit).items()

    def check_subsets(self, max_terms=None, keep=(), rtol=1e-9):
        table = bh.best_subsets(self.fit, max_terms, keep)
        allowed = [terms for terms in self.models if terms >= set(keep)]
        sizes = {len(terms) for terms in allowed if 0 < len(terms) <= (max_terms or 99)}
        frame = table.to_frame()
        assert list(frame.index) == sorted(sizes)
        for size, row in frame.iterrows():
            assert frozenset(row["terms"]) in allowed
            assert len(row["terms"]) == size
            close(row["ssr"], min(self.models[t].ssr for t in allowed if len(t) == size), rtol)
            own = self.models[frozenset(row["terms"])]
            for name in ("ssr", "rsquared", "rsquared_adj", "aic", "bic"):
                close(row[name], getattr(own, name), rtol, atol=0 if name == "ssr" else rtol)
        return table

    def check_stepwise(self, criterion, start="empty"):
        """Each step is the best that the rule allows, and none is left at the end."""
        chosen = bh.stepwise(self.fit, criterion, start=start)
        terms = frozenset(self.fit.terms if start == "full" else ())
        for row in chosen.steps.to_frame().itertuples():
            if row.action != "start":
                scores = self.scores(terms, criterion)
                close(scores[row.term], min(scores.values()), 1e-7)
                assert (row.term in terms) == (row.action == "remove")
                before, terms = self.models[terms], terms ^ {row.term}
                assert row.df == abs(self.models[terms].rank - before.rank)
            own = self.models[terms]
            close([row.ssr, row.aic, row.bic], [own.ssr, own.aic, own.bic], 1e-9)
            assert row.df_resid == own.df_resid
        assert not self.scores(terms, criterion)
        same_fit(chosen, self.models[terms], 1e-7)
        return chosen

    def scores(self, terms, criterion):
        """Of the moves that the default rule allows; the least is made."""
        now, scores = self.models[terms], {}
        for term in self.fit.terms:
            if (new := self.models.get(terms ^ {term})) is None or not new.df_resid:
                continue
            small, large = (new, now) if term in terms else (now, new)
            if not (df := large.rank - small.rank):
                scores |= {term: -np.inf} if term in terms else {}
            elif criterion != "F":
                change = getattr(new, criterion) - getattr(now, criterion)
                scores |= {term: change} if change < 0 else {}
            else:
                f = (small.ssr - large.ssr) / df / large.scale
                if (term in terms) == (f < (3.9 if term in terms else 4)):
                    scores[term] = f - 4 if term in terms else 1 / f
        return scores


@pytest.fixture(scope="session")
def refits():
    return Refits


@pytest.fixture(scope="session")
def correlated():
    """Makes predictors x0, x1, ... with AR(1) correlations, and y from about a third of them."""

    def make(seed, rows, count, rho=0.7):
        random, places = np.random.default_rng(seed), np.arange(count)
        root = np.linalg.cholesky(rho ** np.abs(places[:, None] - places))
        x = random.normal(size=(rows, count)) @ root.T
        slopes = random.normal(size=count) * (random.random(count) < 0.35)
        data = pd.DataFrame(x, columns=[f"x{place}" for place in places])
        return data.assign(y=x @ slopes + random.normal(size=rows))

    return make
