from deftjax import fit_many
