"""The plots that these analyses add to a least-squares fit."""

from betahat.analysis.plots.kinds import Plot
from betahat.models.linear.planning.factorials import half_normal
from betahat.models.linear.planning.surfaces import contour

PLANNING_PLOTS = {
    "half_normal": Plot(lambda model, r: half_normal(model, r.alpha, r.labels, r.ax)),
    "contour": Plot(lambda model, r: contour(model, r.x, r.ax), ("x",)),
}
