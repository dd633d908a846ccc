"""Count indirect data: call the user's functions between the kernels that do the rest."""

from .counting import count_observed, exposed

__all__ = ["count_observed", "exposed"]
