"""Builds the manual as a site: `./run python docs/_site.py build`, or `serve`.

Zensical reads one folder of Markdown. So the manual, the README and the notebooks are first copied
there, and their links, which are written to work in the repository, are turned into the site's.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from nbconvert import MarkdownExporter

ROOT = Path(__file__).resolve().parents[1]
PAGES = ROOT / "build" / "manual"  # `docs_dir` in mkdocs.yml
LINK = re.compile(r"(?<=\]\()(?!http)[\w./-]+(?=[#)])")


def sources() -> dict[Path, bytes]:
    """The content of each file of the site, by its path in the repository."""
    paths = [ROOT / "README.md", ROOT / "CITATION.cff"]
    paths += [path for path in (ROOT / "docs").rglob("*.*") if path.suffix not in (".py", ".pyc")]
    found = {path: path.read_bytes() for path in paths}
    for notebook in (ROOT / "notebooks").glob("*.ipynb"):
        text, resources = MarkdownExporter().from_filename(notebook, {"unique_key": notebook.stem})
        found[notebook] = text.encode()
        found |= {notebook.parent / name: image for name, image in resources["outputs"].items()}
    return found


def in_site(path: Path) -> Path:
    path = path.resolve().relative_to(ROOT)
    if path.parts[0] == "docs":
        return PAGES / path.relative_to("docs")
    if path.name == "README.md":
        return PAGES / "index.md"
    return PAGES / (path.with_suffix(".md") if path.suffix == ".ipynb" else path)


def relinked(path: Path, text: str) -> str:
    def link(match: re.Match[str]) -> str:
        target = os.path.relpath(in_site(path.parent / match[0]), in_site(path).parent)
        return Path(target).as_posix()

    return LINK.sub(link, text)


if __name__ == "__main__":
    shutil.rmtree(PAGES, ignore_errors=True)
    for path, content in sources().items():
        (page := in_site(path)).parent.mkdir(parents=True, exist_ok=True)
        is_text = page.suffix == ".md"
        page.write_bytes(relinked(path, content.decode()).encode() if is_text else content)
    sys.exit(subprocess.call([sys.executable, "-m", "zensical", *sys.argv[1:]], cwd=ROOT))
