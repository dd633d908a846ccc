from deftjax import fit, fit_counts, fit_intervals, tune
