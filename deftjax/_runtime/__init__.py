"""How an eager call runs: compiled for padded shapes, with a cache, and with one BLAS thread."""

from .boundary import compiled, home_of, to_host, working_dtype
from .cache import keep_in, use_cache
from .dispatch import is_staging
from .notice import silence_notice
from .pieces import are_loose, by_members, by_points, take_turns
from .precision import in_float64, is_too_fine, keeps_precision, methods_keep_precision, widened
from .progress import PATIENCE, shows_progress, stage
from .threads import cores, one_blas_thread

__all__ = [
    "PATIENCE",
    "are_loose",
    "by_members",
    "by_points",
    "compiled",
    "cores",
    "home_of",
    "in_float64",
    "is_staging",
    "is_too_fine",
    "keep_in",
    "keeps_precision",
    "methods_keep_precision",
    "one_blas_thread",
    "shows_progress",
    "silence_notice",
    "stage",
    "take_turns",
    "to_host",
    "use_cache",
    "widened",
    "working_dtype",
]
