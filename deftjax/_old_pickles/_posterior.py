from deftjax import Summary
from deftjax._old_pickles import OldPosterior as Posterior
