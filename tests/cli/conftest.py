import sys
from types import ModuleType

import numpy as np
import pytest

from mcjax import cli

from helpers.commands import X


@pytest.fixture
def mcjax(tmp_path, tmp_path_factory, monkeypatch, capsys):
    """Run a command line in an empty folder, and return what it prints."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
    np.save("x.npy", X)

    def run(line, fails=False):
        try:
            status = cli.main(line.split())
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        assert bool(status) == fails, err
        return err if fails else out

    return run


@pytest.fixture
def plugins(tmp_path, monkeypatch):
    """Make it seem that JAX has just these plugins. It has started already, so it loads none."""

    def install(*names):
        (folder := tmp_path / "jax_plugins").mkdir()
        for name in names:
            (folder / f"{name}.py").touch()
        package = ModuleType("jax_plugins")
        package.__path__ = [str(folder)]
        monkeypatch.setitem(sys.modules, "jax_plugins", package if names else None)

    return install
