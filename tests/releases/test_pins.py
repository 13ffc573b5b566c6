"""A program written against a release keeps working. Each release wrote its own fixtures."""

import json
import shutil

import jax
import numpy as np
import pytest

import mcjax as mc

from helpers import release

VERSIONS = ["0.1.0", "0.2.0", "0.3.0"]
CHECKPOINTS = [(kind, version) for kind in ("model", "function") for version in VERSIONS]
CHECKPOINTS += [(kind, "0.3.0") for kind in ("scenes", "subclass", "direct")]


def promises(version):
    return json.loads((release.FIXTURES / f"release-{version}.json").read_text())


@pytest.mark.parametrize("version", VERSIONS)
def test_names_keep_their_arguments_in_order_and_their_defaults(version):
    current = release.interface()
    for name, promised in promises(version)["interface"].items():
        positional = [p for p in promised if "POSITIONAL" in p]
        assert current[name][: len(positional)] == positional, name
        assert set(promised) <= set(current[name]), name
        added = set(current[name]) - set(promised)
        assert all(len(p.split()) > 2 or "VAR_" in p for p in added), f"{name} needs {added}"


@pytest.mark.parametrize("version", VERSIONS)
def test_flags_keep_their_defaults_and_choices(version):
    current = release.flags()
    for name, promised in promises(version)["flags"].items():
        assert set(promised) <= set(current[name]), name


@pytest.mark.parametrize(("kind", "version"), CHECKPOINTS)
def test_its_checkpoints_resume_and_its_keys_draw_the_same(float32, tmp_path, kind, version):
    path = shutil.copy(release.FIXTURES / f"checkpoint-{kind}-{version}.npz", tmp_path)
    old, whole = mc.io.load_study(path), release.study(kind, 10)
    np.testing.assert_allclose(whole.estimates[:6], old.estimates, atol=1e-4)
    if kind in ("function", "subclass") and jax.__version__ != promises(version)["jax"]:
        pytest.skip("another JAX may trace a function differently")
    resumed = release.study(kind, 10, checkpoint=path)
    np.testing.assert_array_equal(resumed.estimates[:6], old.estimates)
    np.testing.assert_allclose(resumed.variance, whole.variance, 1e-4)
