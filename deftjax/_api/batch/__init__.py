"""Many datasets: one by one if they are few, and otherwise in chunks over all devices."""

from .many import fit_many

__all__ = ["fit_many"]
