"""The pieces of a one-file page. Every piece escapes the text that it is given."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem }
h1 { margin-bottom: 0 } h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
img { width: 100% } figure { margin: 1rem 0 } figcaption, p { color: #444 }
.table { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .6rem; border-bottom: 1px solid #e4e4e4; text-align: right }
td:not(:first-child) { white-space: nowrap } th:first-child, td:first-child { text-align: left }
pre { background: #f5f5f5; padding: 1rem; overflow-x: auto; font-size: 13px }
"""


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def warnings(cautions: Iterable[str]) -> list[str]:
    return [paragraph(f"Warning: {caution}.") for caution in cautions]


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def listing(title: str, text: str) -> str:
    return f"<details><summary>{escape(title)}</summary><pre>{escape(text)}</pre></details>"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>\n"

    return (
        f'<div class="table"><table>{line("th", header)}{"".join(line("td", r) for r in rows)}</table></div>'
    )


def image(path: Path, caption: str) -> str:
    source = "data:image/png;base64," + base64.b64encode(path.read_bytes()).decode()
    alt = escape(caption.split(".")[0])
    return f'<figure><img src="{source}" alt="{alt}"><figcaption>{escape(caption)}</figcaption></figure>'


def page(title: str, pieces: Iterable[str]) -> str:
    return (
        '<!doctype html>\n<html lang="en"><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title><style>{_STYLE}</style>\n"
        f"<h1>{escape(title)}</h1>\n" + "\n".join(pieces) + "\n</html>\n"
    )
