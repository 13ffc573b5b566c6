"""The docstrings are the reference, so they are complete and their examples are true."""

import doctest
import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot

import mcjax as mc

MODULES = {"": mc, "io.": mc.io, "plot.": mc.plot, "figures.": mc.figures}
PUBLIC = {
    prefix + name: getattr(module, name)
    for prefix, module in MODULES.items()
    for name in module.__all__
}
# Compiling takes the time, so examples that share programs share a test, and so a worker.
GROUPS = {
    "design": ("design",),
    "studies": ("theory", "montecarlo", "delay"),
    "figures": ("figures",),
}


def group_of(value):
    package = value.__module__.split(".")[1].lstrip("_")
    return next((group for group, packages in GROUPS.items() if package in packages), "estimates")


def section(value, title):
    """The lines under a heading, or nothing. An inherited docstring does not count."""
    found = re.search(rf"^{title}:\n((?: .*\n|\n)+)", f"{inspect.cleandoc(value.__doc__)}\n", re.M)
    return found[1] if found else ""


def docstrings(name, value):
    yield name, value.__doc__
    for member in dir(value) if inspect.isclass(value) else ():
        found = inspect.getattr_static(value, member)
        if not member.startswith("_") and (callable(found) or hasattr(found, "__get__")):
            yield f"{name}.{member}", found.__doc__


@pytest.mark.slow
@pytest.mark.parametrize("group", ["estimates", *GROUPS])
def test_examples_print_what_they_say(float32, group, tmp_path, monkeypatch):
    runner, parser, report = doctest.DocTestRunner(verbose=False), doctest.DocTestParser(), []
    for number, (owner, value) in enumerate(PUBLIC.items()):
        if group_of(value) != group:
            continue
        (folder := tmp_path / str(number)).mkdir()  # so that none leans on another's files
        monkeypatch.chdir(folder)
        for name, text in docstrings(owner, value):
            names = {"__name__": "__main__", "jax": jax, "jnp": jnp, "np": np, "mc": mc}
            runner.run(parser.get_doctest(text or "", names, name, None, None), out=report.append)
            pyplot.close("all")
    assert runner.tries
    if runner.failures:
        pytest.fail("".join(report), pytrace=False)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_has_its_arguments_its_result_and_an_example(name):
    value = PUBLIC[name]
    if inspect.isclass(value) and section(value, "Attributes") and not section(value, "Args"):
        return  # users are given these, or subclass them, and do not call them
    signature = inspect.signature(value)
    assert ">>> " in section(value, "Examples")
    assert re.findall(r"^    \**(\w+):", section(value, "Args"), re.M) == [*signature.parameters]
    if not inspect.isclass(value) and signature.return_annotation not in (None, "None"):
        assert section(value, "Returns") or section(value, "Yields")
