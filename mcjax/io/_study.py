"""Studies on disk. The code lies beside the checkpoints, which write the same files."""

from mcjax._montecarlo.storage import load_study as load_study, save_study as save_study
