"""Storage: results in files, in pickles and in exported functions.

Files and pickles hold one versioned record. Importing this registers the classes for the rest.
"""

from . import export  # noqa: F401
from .files import load, save
from .pickles import off_device, restore
from .record import FormatError, grid_record

__all__ = ["FormatError", "grid_record", "load", "off_device", "restore", "save"]
