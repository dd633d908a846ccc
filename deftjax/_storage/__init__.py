"""Storage: results in files, in pickles and in exported functions.

Files and pickles hold one versioned record. Importing this registers the classes for the rest.
"""

from . import export, old_pickles, pickles  # noqa: F401
from .files import load, save
from .record import FormatError

__all__ = ["FormatError", "load", "save"]
