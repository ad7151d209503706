"""The elastic net, from the R factor.

It minimises |y - X b|² / 2 + Σ (l1 |b| + l2 b² / 2). The squares join X as further rows, which
leaves a lasso. That is solved by an active-set search: the coefficient whose slope most exceeds
its penalty enters; the active ones move towards their least-squares values under fixed signs; and
one that reaches zero on the way leaves. Every step lowers the objective, so the search ends.
"""

import numpy as np

from betahat.arrays import Array, nonzero, norm, norms
from betahat.errors import ModelError
from betahat.estimate.model import Model


def elastic_net(model: Model, l1: Array, l2: Array) -> Array:
    """The coefficients, for a penalty of each kind on each column as it stands."""
    original, width = model.r_factor.original, model.design.width
    columns = np.vstack([original[:, :-1], np.diag(np.sqrt(l2))])
    response, lengths = np.append(original[:, -1], np.zeros(width)), nonzero(norms(columns))
    columns, l1 = columns / lengths, l1 / lengths
    params, signs = np.zeros(width), np.zeros(width)
    for _ in range(100 * width + 1):
        slopes = (response - columns @ params) @ columns
        excess = np.where(signs == 0, np.abs(slopes) - l1, 0.0)
        if excess.max(initial=0.0) <= 1e-13 * norm(response):
            return np.asarray(params / lengths)
        signs[excess.argmax()] = np.sign(slopes[excess.argmax()])
        while not _advance(columns, response, l1, params, signs):
            pass
    raise ModelError("The penalised fit did not converge. Standardise the predictors.")


def _advance(columns: Array, response: Array, l1: Array, params: Array, signs: Array) -> bool:
    """Move ``params`` to the best point with these signs, or else until one leaves ``signs``."""
    active = np.flatnonzero(signs)
    if not len(active):
        return True
    left, sizes, right = np.linalg.svd(columns[:, active], full_matrices=False)
    pull, singular = right @ (l1 * signs)[active], sizes[-1] <= 1e-14 * sizes[0]
    if singular:  # along this direction only the penalty changes
        step = -np.copysign(1.0, pull[-1]) * right[-1]
    else:
        step = (response @ left - pull / sizes) / sizes @ right - params[active]
    shrinking = np.flatnonzero((step * signs[active] < 0) & (singular | (l1[active] > 0)))
    reach = -params[active[shrinking]] / step[shrinking]
    if not len(reach) or (reach.min() >= 1 and not singular):
        params[active] += step
        return True
    params[active] += reach.min() * step
    leaving = active[shrinking[reach.argmin()]]
    params[leaving] = signs[leaving] = 0.0
    return False
