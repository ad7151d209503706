"""The part of `Fit` that reports its absorbed factors."""

from betahat.inference.fixed_effects import FixedEffects, fixed_effects, require_absorbed
from betahat.results.estimates import Estimates


class AbsorbedMethods(Estimates):
    @property
    def rsquared_within(self) -> float:
        """The share that the terms left of the bar explain of what the absorbed factors leave."""
        require_absorbed(self._model, "rsquared_within")
        return self._model.within.rsquared

    def fixed_effects(self) -> FixedEffects:
        """The effects of the factors right of the bar.

        The first factor carries the constant. Each later one is zero at its first level, in each
        connected component.

        Returns
        -------
        Table
            ``estimate``, ``weight`` (a level's rows, or their total weight) and ``component``, by
            factor and level. ``["firm"]`` is a Series of that factor's effects.
        """
        return fixed_effects(self._model)
