from deftjax._old_pickles import OldAxis as Axis
from deftjax._old_pickles import OldGrid as Grid
