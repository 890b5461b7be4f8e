"""Fits a model to counts, and says what the fit is worth."""

from ._compare import compare
from ._fitting import fit

__all__ = ["compare", "fit"]
