"""Many datasets: `apart` if they are few or indirect, and otherwise `together` in chunks."""

from .many import fit_many

__all__ = ["fit_many"]
