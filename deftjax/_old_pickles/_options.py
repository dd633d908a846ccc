from deftjax._columns import Layout
from deftjax._old_pickles import State as Model
