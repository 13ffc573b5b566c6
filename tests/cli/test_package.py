"""What an installer and a package index are told."""

import re
import tomllib

from packaging.requirements import Requirement

from helpers.paths import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
ALLOWED = {need.name: need.specifier for need in map(Requirement, PROJECT["dependencies"])}


def test_the_optax_that_fails_to_import_is_excluded():
    assert list(ALLOWED["optax"].filter(["0.2.6", "0.2.7", "0.2.8"])) == ["0.2.6", "0.2.8"]


def test_the_jax_that_changes_the_released_draws_is_excluded():
    for name in ("jax", "jaxlib"):
        assert list(ALLOWED[name].filter(["0.12.1", "0.12.2"])) == ["0.12.1"]


def test_the_description_stands_on_its_own():
    text = (ROOT / PROJECT["readme"]).read_text("utf-8")
    assert re.findall(r"\]\((?!https://).*?\)", text) == []
    assert "Intel Macs" in text


def test_the_workflow_covers_both_ends_of_the_versions_and_three_systems():
    workflow = (ROOT / ".github" / "workflows" / "ci.yml").read_text("utf-8")
    assert all(f"{system}-latest" in workflow for system in ("ubuntu", "macos", "windows"))
    for script in (".ci/lower-bounds", ".ci/newest"):
        assert f"run: {script}\n" in workflow
        assert '\npytest -m "" ' in (ROOT / script).read_text("utf-8")
