"""How an eager call runs: in NumPy or by XLA, with a cache, and with one BLAS thread."""

from .boundary import always, home_of, kernel, to_device, to_host, working_dtype
from .cache import keep_in, use_cache
from .dispatch import is_staging
from .notice import silence_notice
from .threads import one_blas_thread

__all__ = [
    "always",
    "home_of",
    "is_staging",
    "keep_in",
    "kernel",
    "one_blas_thread",
    "silence_notice",
    "to_device",
    "to_host",
    "use_cache",
    "working_dtype",
]
