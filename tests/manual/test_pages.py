"""The code in the README, the manual and the notebooks runs."""

import re
import shlex
import sys
import warnings

import pytest
from matplotlib import pyplot

import mcjax as mc
from mcjax import cli
from mcjax._support.devices import on_cpu

from helpers.extras import needs, needs_sigmf
from helpers.paths import ROOT, TESTS

BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
STATED = re.compile(r"print\(.*\)  # ([^:]+)(:.*)?")  # what it prints, then any remark
# These install or test the project, and selftest has a test of its own.
NOT_RUN = re.compile(r"pip install |\./run (pytest|python docs/)|mcjax selftest")
PAGES = [ROOT / "README.md", ROOT / "DESCRIPTION.md", *sorted((ROOT / "docs").rglob("*.md"))]


def check_printed(values, words):
    """Numbers must agree to the digits shown."""
    for value, word in zip(values, words, strict=True):
        if re.fullmatch(r"[-\d.]+", word):
            assert f"{float(value):.{len(word.partition('.')[2])}f}" == word
        else:
            assert str(value) == word


def run_command(line, capsys):
    program, *arguments = shlex.split(line.removeprefix("./run "), comments=True)
    with warnings.catch_warnings(action="always", category=mc.exceptions.McjaxWarning):
        status = cli.main(arguments)
    errors = capsys.readouterr().err
    assert (program, status, "warning: " in errors) == ("mcjax", 0, line.endswith("# warns")), (
        errors
    )


def name(path):
    return f"guide-{path.stem}" if path.parent.name == "guides" else path.stem


def pages_with_examples():
    for page in PAGES:
        code = "".join(block for _, block in BLOCK.findall(page.read_text("utf-8")))
        if not all(map(NOT_RUN.match, code.splitlines())):
            extras = {".sigmf": needs_sigmf, "import equinox": needs("equinox")}
            yield pytest.param(page, marks=[extras[sign] for sign in extras if sign in code])


@pytest.mark.slow
@pytest.mark.parametrize("page", list(pages_with_examples()), ids=name)
def test_examples_run_and_print_what_they_say(float32, page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    printed, commands = {}, []
    namespace = {"print": lambda *values: printed.update({sys._getframe(1).f_lineno: values})}
    for language, block in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(block, str(page), "exec"), namespace)
        for number, line in enumerate(block.splitlines(), 1):
            if language == "sh" and not NOT_RUN.match(line):
                run_command(line, capsys)
                commands.append(line)
            elif stated := STATED.fullmatch(line):
                check_printed(printed[number], stated[1].split())
    pyplot.close("all")
    assert commands or {"mc", "mcjax", "jax"} & set(namespace)


def test_the_reference_names_everything_and_links_resolve():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "reference").glob("*.md"))
    modules = mc, mc.io, mc.plot, mc.figures
    names = [f"{module.__name__}.{name}" for module in modules for name in module.__all__]
    names += ["mcjax.exceptions"]  # one entry shows all of its classes
    assert sorted(re.findall(r"^::: (.*)", text, re.MULTILINE)) == sorted(names)
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_citation_is_of_this_version():
    assert f"\nversion: {mc.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_the_tests_named_in_the_manual_exist():
    tests = "".join(path.read_text("utf-8") for path in TESTS.rglob("test_*.py"))
    for test in re.findall(r"`(test_\w+)`", (ROOT / "docs" / "mathematics.md").read_text("utf-8")):
        assert f"def {test}(" in tests


def test_the_manual_cites_every_benchmark_and_no_other():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    paths = (ROOT / "benchmarks").glob("*/*.py")
    names = {f"{path.parent.name}.{path.stem}" for path in paths}
    measuring = {name for name in names if name.startswith(("speed.", "accuracy."))}
    assert set(re.findall(r"\b(?:speed|accuracy)\.\w+", manual)) == measuring


def shorten_training(notebook):
    """Fewer steps and scenes, on which the pair must still reach its target."""
    sizes, conclusion = notebook.cells[1], notebook.cells[-1]
    assert "steps, tests = 2000, 2000" in sizes.source
    sizes.source = sizes.source.replace("2000, 2000", "300, 200")
    check = 'assert rates["learned signs"]["trained"].mean() >= 0.95'
    conclusion.update(cell_type="code", source=check, outputs=[], execution_count=None)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=name)
@needs("nbformat", "nbclient", "ipykernel")
def test_notebooks_run_from_a_clean_kernel(path, tmp_path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.delenv("MPLBACKEND", raising=False)
    if on_cpu() and path.stem != "3-detection":  # whose trials take longer than its compiling
        monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # as conftest.py does here
    notebook = nbformat.read(path, 4)
    assert notebook.cells[-1].source.startswith("## Conclusion")
    if path.stem == "9-training":
        shorten_training(notebook)
    options = {"resources": {"metadata": {"path": tmp_path}}, "shutdown_kernel": "immediate"}
    NotebookClient(notebook, timeout=300, **options).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output.text for output in outputs if output.get("name") == "stderr"]  # no warning


def test_the_source_points_to_sections_and_tests_that_exist():
    source = " ".join(
        " ".join(p.read_text("utf-8").split()) for p in (ROOT / "mcjax").rglob("*.py")
    )
    tests = "".join(path.read_text("utf-8") for path in TESTS.rglob("*.py"))
    sections = re.findall(r'See "([^"]+)" in docs/(\w+\.md)', source)
    assert len(sections) > 5
    for title, page in sections:
        assert f"# {title}\n" in (ROOT / "docs" / page).read_text("utf-8")
    for page in re.findall(r"docs/[\w/-]+\.md", source):
        assert (ROOT / page).exists()
    for test in re.findall(r"\btest_\w+", source):
        assert f"def {test}(" in tests
