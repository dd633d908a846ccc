from deftjax._old_pickles import State as Field
