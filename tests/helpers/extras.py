"""Marks for tests that need a package which a bare machine may lack."""

from importlib.util import find_spec

import pytest


def needs(*packages):
    missing = [name for name in packages if not find_spec(name)]
    return pytest.mark.skipif(bool(missing), reason=f"needs {' and '.join(missing)}")


_FOR_SIGMF = "sigmf", "jsonschema"  # to read or write any SigMF file
needs_sigmf, HAS_SIGMF = needs(*_FOR_SIGMF), all(map(find_spec, _FOR_SIGMF))
