"""Densities in NumPyro models, fitted or unknown. This needs the `numpyro` extra."""

try:
    from ._density import Density
except ModuleNotFoundError as error:
    raise ImportError("This needs NumPyro. Install deftjax's `numpyro` extra.") from error

from ._field import Field, field

__all__ = ["Density", "Field", "field"]
