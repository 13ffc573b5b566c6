"""MkDocs hooks that bring the README and the notebooks into the site.

Links are written to work in the repository, and are turned here into the site's own.
"""

import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from nbconvert import MarkdownExporter

ROOT = Path(__file__).resolve().parents[1]
LINK = re.compile(r"(?<=\]\()(?!http)[\w./-]+(?=[#)])")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    found = {name: (ROOT / name).read_bytes() for name in ("README.md", "CITATION.cff")}
    for notebook in sorted((ROOT / "notebooks").glob("*.ipynb")):
        text, resources = MarkdownExporter().from_filename(notebook, {"unique_key": notebook.stem})
        found[f"notebooks/{notebook.name}"] = text.encode()
        found |= {f"notebooks/{name}": image for name, image in resources["outputs"].items()}
    for name, content in found.items():
        files.append(File.generated(config, str(_in_site(ROOT / name)), content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    here = Path(page.file.src_uri).parent
    folder = ROOT / here if page.file.generated_by else ROOT / "docs" / here
    return LINK.sub(lambda link: os.path.relpath(_in_site(folder / link[0]), here), markdown)


def _in_site(path: Path) -> Path:
    path = path.resolve().relative_to(ROOT)
    if path.parts[0] == "docs":
        return path.relative_to("docs")
    if path.name == "README.md":
        return Path("index.md")
    return path.with_suffix(".md") if path.suffix == ".ipynb" else path
