"""What an eager call needs beyond `jit`: a choice of NumPy or XLA, a cache, and a calm machine."""

from .cache import keep_in, use_cache
from .dispatch import Dispatcher, Habits, is_staging
from .notice import never_mind
from .threads import one_blas_thread

__all__ = [
    "Dispatcher",
    "Habits",
    "is_staging",
    "keep_in",
    "never_mind",
    "one_blas_thread",
    "use_cache",
]
