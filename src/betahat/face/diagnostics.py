"""The part of `Fit` that diagnoses it."""

from betahat.face.estimates import Estimates


class DiagnosticMethods(Estimates):
    pass
