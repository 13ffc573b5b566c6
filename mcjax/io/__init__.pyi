# The names that `mcjax.io` offers, for type checkers and for `lazy_loader`. `x as x` is an export.

from ._pattern import load_pattern as load_pattern, save_pattern as save_pattern
from ._recordings.opening import open_recording as open_recording, read as read
from ._recordings.rates import parse_rate as parse_rate
from ._recordings.recording import Recording as Recording
from ._studies import load_run as load_run, load_study as load_study, save_study as save_study
from ._table import load_table as load_table, save_table as save_table
