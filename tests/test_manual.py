"""The manual, as it is built."""

import re
import runpy
from html.parser import HTMLParser

import pytest
from markdown import Markdown
from markdown_it import MarkdownIt
from mkdocs.config import load_config

from support.tools import ROOT

PAGES = sorted((ROOT / "docs").rglob("*.md"))


class Outline(HTMLParser):
    """A page's lists, their items, and the code blocks that stand in or between them."""

    def __init__(self, html):
        super().__init__()
        self.found = []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        if tag in ("ol", "ul", "li", "pre"):
            self.found.append((tag, dict(attributes).get("start")))

    def handle_endtag(self, tag):
        if tag in ("ol", "ul"):
            self.found.append((f"/{tag}", None))


@pytest.fixture(scope="module")
def config():
    return load_config(str(ROOT / "mkdocs.yml"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_steps_are_built_with_the_numbers_and_blocks_that_they_are_written_with(page, config):
    source = page.read_text(encoding="utf-8")
    (hook,) = config.hooks.values()
    builder = Markdown(extensions=config.markdown_extensions, extension_configs=config.mdx_configs)
    built = builder.convert(hook.on_page_markdown(source))
    assert Outline(built).found == Outline(MarkdownIt().enable("table").render(source)).found
    assert "```mermaid" not in source, "it would need a script from elsewhere"


def test_the_state_diagram_has_every_phase():
    source = (ROOT / "device/safepulse_device/protocols.py").read_text(encoding="utf-8")
    phases = re.findall(r"(?m)^(\w+) = const", source.partition("# Phases.")[2].partition("\n\n")[0])
    drawn = re.findall(r"[A-Z][A-Z\d_]{3,}", str(runpy.run_path(str(ROOT / "docs/states.py"))["COLUMNS"]))
    assert set(drawn) == set(phases) != set()
