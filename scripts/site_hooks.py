"""MkDocs hooks, which let the same pages work in the repository and as a site.

The README becomes the home page. A file outside `docs` that a page links to gets a page of its own.
"""

import io
import os
import re
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

from nnm_gym import cli
from nnm_gym.benchmark.entries import read_entries
from nnm_gym.benchmark.report import html_leaderboard

ROOT = Path(__file__).parent.parent.resolve()
DOCS = ROOT / "docs"
BROUGHT_IN = {"index.md": ROOT / "README.md", "changes.md": ROOT / "CHANGELOG.md"}
LINK = re.compile(r"(?<=\]\()(?!http)[^)#]+")
LANGUAGES = {".py": "python", ".yml": "yaml", ".cff": "yaml"}


def target_of(source: Path, link: str) -> Path:
    return Path(os.path.normpath(source.parent / link))


def place_of(path: Path) -> str:
    """Where a file of the repository is on the site."""
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    places = {source: place for place, source in BROUGHT_IN.items()}
    return places.get(path, f"files/{path.relative_to(ROOT).as_posix()}.md")


def help_texts() -> str:
    parts = []
    for words in ([], *([each.name] for each in cli.app.registered_commands if each.name)):
        with redirect_stdout(io.StringIO()) as printed:
            cli.main([*words, "--help"])
        parts.append(f"## {' '.join(['nnm-gym', *words])}\n\n```text\n{printed.getvalue()}```\n")
    return "\n".join(parts)


def on_files(files: Files, config: Any) -> Files:
    pages = [*DOCS.rglob("*.md"), *BROUGHT_IN.values()]
    linked = {target_of(x, link) for x in pages for link in LINK.findall(x.read_text("utf-8"))}
    for path in sorted(each for each in linked if not each.is_relative_to(DOCS)):
        text = path.read_text("utf-8")
        if path not in BROUGHT_IN.values():
            code = f"````{LANGUAGES.get(path.suffix, 'text')}\n{text}````"
            text = f"---\nsearch: {{exclude: true}}\n---\n# {path.relative_to(ROOT)}\n\n{code}\n"
            files.append(File.generated(config, place_of(path), content=text))
    for place, path in BROUGHT_IN.items():
        files.append(File.generated(config, place, content=path.read_text("utf-8")))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    place = page.file.src_uri
    if place.startswith("files/"):
        return markdown
    source = BROUGHT_IN.get(place, DOCS / place)

    def moved(link: re.Match[str]) -> str:
        target = place_of(target_of(source, link[0]))
        return Path(os.path.relpath(target, Path(place).parent)).as_posix()

    return re.sub("<!-- help texts -->", lambda _: help_texts(), LINK.sub(moved, markdown))


def on_page_content(html: str, **_: Any) -> str:
    """The entries go in once the page is HTML, so that their text is never read as Markdown."""
    return re.sub(
        "<!-- entries -->", lambda _: html_leaderboard(read_entries([ROOT / "leaderboard"])), html
    )
