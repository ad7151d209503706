"""Single edits of saved files. Each must give a DataError at load, or a fit whose methods work.

In tests/, ``python -m storage.fuzz 100`` tries 100 seeded edits of each file, and prints the
failures. Without a count it tries them all, and names after the count choose files. The files are
those of every version's folder, and all of `released.fits` and `kinds` saved afresh, so a new
kind of fit needs only a line there. A new method goes in `CALLS`, and new damage in `STRANGERS` or
`changes`.
"""

import json
import math
import random
import signal
import sys
import tempfile
import traceback
import warnings
from contextlib import suppress
from operator import attrgetter
from pathlib import Path

import numpy as np
from storage import released

import betahat as bh

SECONDS_FOR_AN_EDIT = 5
MEMORY = 3 << 30
DELETED = object()


def tagged(kind, *parts):
    return {"$": kind, "parts": list(parts)}


def array(dtype, shape, values):
    return {"$": "array", "dtype": dtype, "shape": shape, "order": "C", "values": values}


STRANGERS = [
    DELETED, None, True, 0, -1, 2.5, 10**9, 10**400, 1e300, math.nan, "", "x", "(", [], [[]], {},
    tagged("float", "inf"), tagged("tuple", 1), tagged("decimal", "1e999999999"),
    tagged("series", ["a"], [0], "S1000000000"),
    tagged("timestamp", "2020-01-01T00:00+00:00", "dateutil/nowhere"),
    array("float64", [0, 10**9], []), array("float64", [1], [0.0]), array("object", [1], [None]),
]  # fmt: skip


def changes(value):
    """Values of the same type, which pass any check of types alone."""
    if isinstance(value, bool):
        return [not value]
    if isinstance(value, int):
        return [value + 1, value - 1, 100]
    if isinstance(value, float):
        return [-value, 2 * value, 0.0, 1e-300, -1e300]
    if isinstance(value, str):
        return [value + "?", "y", "a", "number", "text", "poly"]
    if isinstance(value, list):
        return [value[1:], value + value[-1:], value[::-1]]
    return [value | {"extra": 1}] if isinstance(value, dict) else []


def fields(value, path=()):
    """Of a long list, only the first, middle and last items."""
    yield path, value
    keys = list(value) if isinstance(value, dict) else []
    if isinstance(value, list) and value:
        keys = range(len(value)) if len(value) < 10 else (0, len(value) // 2, len(value) - 1)
    for key in keys:
        yield from fields(value[key], (*path, key))


def edited(state, path, value):
    if not path:
        return value
    changed = state.copy()
    changed[path[0]] = edited(state[path[0]], path[1:], value)
    if changed[path[0]] is DELETED:
        del changed[path[0]]
    return changed


def edits(state, count, seed):
    """Half of a sample is of the kind that is harder to notice."""
    found = list(fields(state))[1:]
    subtle = [(path, new) for path, old in found for new in changes(old) if new != old]
    gross = [(path, new) for path, _ in found for new in STRANGERS]
    if count is None:
        return subtle + gross
    generator = random.Random(seed)
    samples = (generator.sample(kind, min(len(kind), count // 2)) for kind in (subtle, gross))
    return [edit for sample in samples for edit in sample]


NEW_ROWS = released.DATA[5:9]
CALLS = {
    "summary": lambda fit: (str(table := fit.summary()), table._repr_html_()),
    "steps": lambda fit: str(fit.steps),
    "anova": lambda fit: [fit.anova(kind) for kind in (1, 2, 3)],
    "cov_params": lambda fit: fit.cov_params(),
    "predict_interval": lambda fit: fit.predict_interval(NEW_ROWS),
    "marginal_means": lambda fit: fit.marginal_means("a"),
    "pairwise": lambda fit: fit.pairwise("a", adjust="none"),
    "effects": lambda fit: fit.effects(),
    "f_test": lambda fit: fit.f_test(np.ones((1, len(fit.params)))),
    "restrict": lambda fit: fit.restrict(np.arange(len(fit.params))[None]).bse,
    "contrast": lambda fit: fit.contrast("a", "poly"),
    "slopes": lambda fit: fit.slopes("x"),
    "fixed_effects": lambda fit: fit.fixed_effects(),
    "collinearity": lambda fit: fit.collinearity(),
    "correlations": lambda fit: fit.correlations(),
    "vif": lambda fit: fit.vif(),
    "ridge": lambda fit: fit.ridge(1).params,
    "predict": lambda fit: fit.predict(NEW_ROWS),
    "variance_components": lambda fit: str(fit.variance_components()),
    "random_effects": lambda fit: str(fit.random_effects()),
    "sphericity": lambda fit: str(fit.sphericity()),
    "multivariate": lambda fit: str(fit.multivariate()),
}


def use(fit):
    """A method may refuse in betahat's own words: an edit may have renamed a column, say."""
    kind = type(fit)
    properties = [name for name in dir(kind) if isinstance(getattr(kind, name), property)]
    calls = [call for name, call in CALLS.items() if hasattr(kind, name)]
    for call in [*map(attrgetter, properties), *calls, lambda fit: bh.stepwise(fit).params]:
        # Only a least-squares fit's numbers are held against each other, so others may overflow.
        with suppress(bh.BetahatError), np.errstate(all=None if kind is bh.Fit else "ignore"):
            call(fit)
    if kind is bh.Fit:
        assert fit.df_resid >= 0
        assert np.isfinite(fit.params.drop(fit.aliased)).all()
        assert not fit.rsquared > 1
        assert not (fit.bse < 0).any()


def out_of_time(*_):
    raise SystemError(f"it took more than {SECONDS_FOR_AN_EDIT} s")


def outcome(state, path):
    """Either "refused", "works", or what went wrong."""
    path.write_text(json.dumps(state))
    signal.setitimer(signal.ITIMER_PROF, SECONDS_FOR_AN_EDIT)
    try:
        try:
            fit = bh.load(path)
        except bh.DataError:
            return "refused"
        use(fit)
        fit.save(path)
        bh.load(path)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        return f"{error!r:.200} at {Path(place.filename).name}:{place.lineno}"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return "works"


def main(count, names, path):
    files = [*released.FILES, *released.KIND_FILES]
    states = {released.label(file): json.loads(file.read_text()) for file in files}
    for name, fit in (released.fits() | released.kinds()).items():
        fit.save(path)
        states[name] = json.loads(path.read_text())
    outcomes = []
    for name in names or states:
        assert outcome(states[name], path) == "works", (name, outcome(states[name], path))
        for place, value in edits(states[name], count, name):
            outcomes.append(outcome(edited(states[name], place, value), path))
            if outcomes[-1] not in ("refused", "works"):
                print(f"{name} {place} = {value!r:.60}: {outcomes[-1]}", flush=True)
    refused, working = outcomes.count("refused"), outcomes.count("works")
    print(f"{len(outcomes)} edits: {refused} refused, {working} work")
    return refused + working < len(outcomes)


if __name__ == "__main__":
    import resource

    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY, MEMORY))
    signal.signal(signal.SIGPROF, out_of_time)
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", bh.BetahatWarning)
    with tempfile.TemporaryDirectory() as folder:
        count = int(sys.argv[1]) if sys.argv[1:] else None
        sys.exit(main(count, sys.argv[2:], Path(folder) / "fit.json"))
