"""Studies on disk."""

from mcjax._study.storage import load_study as load_study, save_study as save_study
