from deftjax._old_pickles import OldEstimate as Estimate
