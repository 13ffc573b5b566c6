"""Marks for tests that need a package which a bare machine may lack."""

from importlib.util import find_spec

import pytest


def needs(*packages):
    missing = [name for name in packages if not find_spec(name)]
    return pytest.mark.skipif(bool(missing), reason=f"needs {' and '.join(missing)}")


needs_sigmf = needs("sigmf", "jsonschema")  # to write a SigMF file
