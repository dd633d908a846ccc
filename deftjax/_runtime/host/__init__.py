"""Run a traced function in NumPy, where compiling it would cost far more than running it.

XLA takes about 10 ms for each of a program's thousands of small kernels, in every branch. NumPy
takes a microsecond or two for each operation, in the branches that run.
"""

from .program import Program
from .steps import Unsupported

__all__ = ["Program", "Unsupported"]
