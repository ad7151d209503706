"""statsmodels' ``cov_type`` and ``cov_kwds``."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from betahat.analysis.sandwiches import (
    heteroskedastic,
    require_residual_df,
    robust,
    with_covariance,
)
from betahat.compat.arguments import by_position
from betahat.compat.sandwiches import autocorrelated, jackknife
from betahat.core.error_models import Covariance
from betahat.errors import (
    BetahatError,
    DataError,
    ModelError,
    listing,
    quietly,
    require_choice,
    warn,
)
from betahat.inputs.design.model_frame import require_column
from betahat.inputs.design.rows import Rows
from betahat.models.linear.model import LinearModel
from betahat.numerics.arrays import Array

_CLASSICAL = "Standard errors are classical: they take the model's error structure on trust."
_LAGS = ("maxlags", "kernel", "weights_func", "use_correction")
_CLUSTERS = ("groups", "use_correction", "df_correction")
_OPTIONS = {
    "nonrobust": (), "fixed scale": ("scale",), "HC0": (), "HC1": (), "HC2": (), "HC3": (),
    "HAC": _LAGS, "cluster": _CLUSTERS, "cluster-crv3": _CLUSTERS, "cluster-jk": _CLUSTERS,
    "hac-panel": (*_LAGS, "groups", "time", "df_correction"),
    "hac-groupsum": (*_LAGS, "time", "df_correction"),
}  # fmt: skip
_SPELLINGS = {kind.lower(): kind for kind in _OPTIONS} | {
    "fixed_scale": "fixed scale", "nw-panel": "hac-panel", "nw-groupsum": "hac-groupsum",
}  # fmt: skip
_KERNELS: dict[str, Callable[[int], Array]] = {
    "bartlett": lambda lags: np.linspace(1, 0, lags + 2)[:-1],
    "uniform": lambda lags: np.ones(lags + 1),
}


class Chosen(NamedTuple):
    """A fit under the covariance that was asked for."""

    fitted: LinearModel
    cov_type: str
    cov_kwds: dict[str, Any]  # as statsmodels reports them, with a `description`


def choose_covariance(
    model: LinearModel, cov_type: str, options: Mapping[str, Any], use_t: bool
) -> Chosen:
    kind = _SPELLINGS.get(str(cov_type).lower(), cov_type)
    require_choice("cov_type", kind, _OPTIONS)
    if unused := [name for name in options if name not in _OPTIONS[kind]]:
        warn(f"cov_type={cov_type!r} has no use for {listing(unused)}.")
    if kind == "nonrobust":
        return Chosen(model, kind, {"description": _CLASSICAL})
    require_residual_df(model)
    request = _Request(model, kind, {k: v for k, v in options.items() if k not in unused})
    build = {
        "fixed scale": _fixed_scale, "HAC": _hac, "hac-panel": _panel, "hac-groupsum": _groupsum,
    }.get(kind, _heteroskedastic if kind.startswith("HC") else _cluster)  # fmt: skip
    fitted, description = build(request)
    adjusted = "df_correction" in _OPTIONS[kind] and options.get("df_correction") is not False
    described = {
        "use_t": use_t,
        "adjust_df": adjusted,
        "description": f"Standard errors are {description}.",
    }
    return Chosen(fitted, cov_type, request.options | described)


class _Request(NamedTuple):
    """What was asked for."""

    model: LinearModel
    kind: str
    options: dict[str, Any]  # defaults join them as they are used

    def required(self, name: str) -> Any:
        if name not in self.options:
            raise BetahatError(f"cov_type={self.kind!r} needs cov_kwds={{{name!r}: ...}}.")
        return self.options[name]

    def labels(self, name: str) -> list[Any]:
        return read_labels(self.model.rows("A robust covariance"), self.required(name), name)

    def df(self, clusters: int) -> int:
        adjusted = self.options.get("df_correction") is not False and clusters > 1
        return clusters - 1 if adjusted else self.model.df_resid

    def correction(self, form: Any, clusters: int) -> float:
        """The factor for small samples: none, that of HC1 ("hac"), or that of clusters."""
        nobs, df = self.model.totals.nobs, self.model.df_resid
        if form in ("c", "clu", "cluster"):
            if clusters < 2:
                raise DataError("There is a single cluster; a cluster covariance needs at least 2.")
            return clusters / (clusters - 1) * (nobs - 1) / df
        if form and form != "hac":
            raise BetahatError(f"use_correction={form!r} must be False, 'hac' or 'cluster'.")
        return nobs / df if form else 1.0

    def under(self, covariance: Covariance, factor: float, df: int, description: str) -> "_Built":
        """The model under a multiple of one of betahat's covariances, on these df."""
        scale, overlap = math.sqrt(factor), covariance.overlap_root
        # Under a name of its own, Fit.update() cannot take it for one of Fit.robust()'s.
        translated = Covariance(
            f"statsmodels' {self.kind}",
            description,
            covariance.meat_root * scale,
            df,
            {},
            None if overlap is None else overlap * scale,
        )
        return with_covariance(self.model, translated), description


_Built = tuple[LinearModel, str]


def read_labels(rows: Rows, given: Any, what: str) -> list[Any]:
    """Each vector of labels on the rows used, from vectors for those or for all, or from names."""
    vectors: list[Any]
    if isinstance(given, pd.DataFrame):
        vectors = [column for _, column in given.items()]
    elif isinstance(given, list | tuple) and len(given) not in (rows.size, rows.frame.size):
        vectors = list(given) if len(given) <= 2 else [given]
    else:
        vectors = list(np.asarray(given).T) if np.ndim(given) == 2 else [given]
    found = []
    for vector in vectors:
        if isinstance(vector, str):
            require_column(rows.frame, vector, what)
            vector = rows.frame.raw(vector)
        index = rows.index() if np.shape(vector)[:1] == (rows.size,) else rows.frame.index
        labels = pd.Series(rows.pick(rows.align(by_position(vector, index, what), what)))
        if (missing := labels.isna().to_numpy()).any():
            raise DataError(
                f"{what} is missing in {rows.name_rows(missing)}. Fill those in, or fit without "
                "those rows."
            )
        found.append(labels)
    return found


def lag_weights(options: Mapping[str, Any], periods: int) -> Array:
    """The kernel's weights from lag 0 up. Without ``maxlags``, Newey and West's rule sets it."""
    lags = options.get("maxlags")
    lags = math.floor(4 * (periods / 100) ** (2 / 9)) if lags is None else lags
    if not isinstance(lags, numbers.Integral) or int(lags) < 0:
        raise BetahatError(f"maxlags={lags!r} must be a whole number, 0 or more.")
    kernel = options.get("kernel", options.get("weights_func", "bartlett"))
    if not callable(kernel):
        require_choice("kernel", kernel, _KERNELS)
        kernel = _KERNELS[kernel]
    return np.asarray(kernel(int(lags)), dtype=float)


def _fixed_scale(request: _Request) -> _Built:
    model, scale = request.model, request.options.setdefault("scale", 1.0)
    if not isinstance(scale, numbers.Real) or not 0 < float(scale) < math.inf:
        raise BetahatError(f"scale={scale!r} must be a positive number: the errors' variance.")
    unit = Covariance("", "", np.eye(model.solution.rank), model.df_resid, {})
    return request.under(unit, float(scale), model.df_resid, "those of the given error variance")


def _heteroskedastic(request: _Request) -> _Built:
    model, kind = request.model, request.kind
    model.rows("A robust covariance")
    description = f"robust to unequal variances ({kind})"
    try:
        return robust(model, kind), description
    except ModelError:  # where statsmodels divides one rounding error by another
        warn(
            f"Some rows have leverage 1, so their residuals are zero whatever the error. {kind} "
            "understates the variance of coefficients that rest on those rows."
        )
    with quietly():
        covariance = heteroskedastic(model, kind, strict=False)
    return request.under(covariance, 1.0, model.df_resid, description)


def _hac(request: _Request) -> _Built:
    model, lags, options = request.model, request.required("maxlags"), request.options
    weights = lag_weights(options, model.totals.nobs)
    corrected = options.setdefault("use_correction", False)
    description = (
        f"robust to unequal variances and to correlation up to lag {len(weights) - 1} "
        f"(HAC, {'corrected' if corrected else 'not corrected'} for the sample's size)"
    )
    if len(options) == 2 and not corrected and lags is not None and lags < model.totals.nobs:
        return robust(model, "HAC", maxlags=lags), description
    factor = request.correction(corrected and "hac", 0)
    return request.under(autocorrelated(model, weights), factor, model.df_resid, description)


def _cluster(request: _Request) -> _Built:
    model, kind, ways = request.model, request.kind, request.labels("groups")
    corrected = request.options.setdefault("use_correction", True)
    if len(ways) > (2 if kind == "cluster" else 1):
        raise BetahatError("groups may have two columns for 'cluster', and one for the jackknife.")
    codes = [pd.factorize(labels)[0] for labels in ways]
    counts = [int(way.max()) + 1 for way in codes]
    if min(counts) < 2:
        raise DataError("groups has a single cluster; a cluster covariance needs at least 2.")
    df = request.df(min(counts))
    variant = {"cluster": " (CRV1)", "cluster-crv3": " (CRV3)"}.get(kind, "")
    description = f"clustered{variant}"
    if kind != "cluster":
        covariance = jackknife(model, codes[0], about_mean=kind == "cluster-jk")
        return request.under(covariance, 1 - 1 / counts[0] if corrected else 1, df, description)
    groups = np.column_stack(codes).squeeze()
    if corrected and df == min(counts) - 1:
        return robust(model, "cluster", groups=groups), description
    from betahat.analysis.clusters import clustered  # it loads scipy.sparse

    return request.under(clustered(model, groups, bool(corrected)), 1.0, df, description)


def _panel(request: _Request) -> _Built:
    """Each panel's rows stand together, in the order of time."""
    request.required("maxlags")
    if request.options.get("groups") is not None:
        starts = np.diff(pd.factorize(request.labels("groups")[0])[0]) != 0
    else:
        starts = np.diff(pd.factorize(request.labels("time")[0], sort=True)[0]) < 0
    runs, count = np.append(0, starts.cumsum()), int(starts.sum()) + 1
    weights = lag_weights(request.options, len(runs) // count)
    covariance = autocorrelated(request.model, weights, series=runs)
    factor = request.correction(request.options.setdefault("use_correction", "hac"), count)
    return request.under(covariance, factor, request.df(count), "HAC within each panel")


def _groupsum(request: _Request) -> _Built:
    """Driscoll and Kraay's. As in statsmodels, small whole numbers count periods with no rows."""
    request.required("maxlags")
    time = request.labels("time")[0]
    periods, seen = pd.factorize(time, sort=True)
    if time.dtype.kind in "iu" and 0 <= time.min() <= time.max() <= 2 * len(time):
        periods = time.to_numpy(dtype=np.intp)
    weights = lag_weights(request.options, int(periods.max()) + 1)
    covariance = autocorrelated(request.model, weights, periods=periods)
    factor = request.correction(request.options.setdefault("use_correction", "cluster"), len(seen))
    panels = int(np.sum(np.diff(periods) < 0)) + 1
    description = "Driscoll and Kraay's: HAC of each period's sums"
    return request.under(covariance, factor, request.df(panels), description)
