"""The manual's snippets run, and its links lead somewhere."""

import re
import sys
from collections import Counter
from types import ModuleType
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt

from tests.helpers import ROOT

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("[a-z]*/**/*.md")])


def tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text())


def anchors(page):
    """As GitHub makes them."""
    seen, parsed = Counter(), tokens(page)
    for k, token in enumerate(parsed):
        if token.type == "heading_open":
            title = "".join(child.content for child in parsed[k + 1].children)
            slug = re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-")
            yield f"{slug}-{seen[slug]}" if seen[slug] else slug
            seen[slug] += 1


def broken_links(page):
    for child in (child for token in tokens(page) for child in token.children or ()):
        link = child.attrGet("href") or child.attrGet("src")
        if link and not (parts := urlsplit(link)).scheme:
            target = page.parent / unquote(parts.path) if parts.path else page
            is_section = parts.fragment and target.suffix == ".md"
            if not target.exists() or (
                is_section and unquote(parts.fragment) not in anchors(target)
            ):
                yield link


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_relative_link_leads_somewhere(page):
    assert list(broken_links(page)) == []


def test_broken_links_are_found(tmp_path):
    (page := tmp_path / "a.md").write_text(
        "# `λ`: a title\n[1](#λ-a-title) [2](a.md#gone) ![3](b.png) `[4](code)`"
    )
    assert list(broken_links(page)) == ["a.md#gone", "b.png"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["README.md", "docs/tutorial.md"])
def test_a_pages_python_runs_from_top_to_bottom(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "__main__", script := ModuleType("__main__"))
    snippets = [token for token in tokens(ROOT / name) if token.info == "python"]
    assert snippets
    for snippet in snippets:
        source = "\n" * (snippet.map[0] + 1) + snippet.content  # so that an error gives its line
        exec(compile(source, str(ROOT / name), "exec"), vars(script))
