"""The pieces of a one-file page. Every piece escapes the text that it is given."""

import base64
import io
import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from html import escape
from pathlib import Path
from typing import BinaryIO

from safepulse.results.verdict import MARK, Judgement

_PHONE = "(max-width: 40rem)"
_LEAST_CONTENTS = 4  # headings
_MOST_PHONE_COLUMNS = 3
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { margin-bottom: 0 } h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
img { width: 100% } figure { margin: 1rem 0 } figcaption, p, dd { color: #444 }
.verdict { margin: 1rem 0; padding: .2rem 1rem; background: #eef7f3; border-left: 5px solid #009e73 }
.verdict.bad { background: #fff4ec; border-color: #b33c00 }
.verdict p { margin: .6rem 0; font-size: 1.1rem; color: #222 }
.passed { color: #b33c00; font-weight: 700 }
nav { display: flex; flex-wrap: wrap; gap: .3rem 1.2rem } a { color: #0072b2 }
dt { font-weight: 600 } dd { margin: 0 0 .5rem }
.table, .pan { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .6rem; border-bottom: 1px solid #e4e4e4; text-align: right }
th:first-child, td:first-child { text-align: left; white-space: pre-wrap }
.many td:not(:first-child) { white-space: nowrap }
pre { background: #f5f5f5; padding: 1rem; overflow-x: auto; font-size: 13px }
.hint { display: none }
"""
_PHONE_STYLE = """
body { margin: 1rem auto } h1 { font-size: 1.5rem } h2 { font-size: 1.25rem }
.verdict p { font-size: 1rem } table { font-size: 14px } th, td { padding: .3rem .25rem }
.pan img { width: 50rem } .hint { display: inline }
.many th:not(:first-child) { display: none } .many th { display: block }
.many tr { display: block; border-bottom: 1px solid #ddd; padding: .3rem 0 }
.many :is(th, td) { border: 0; padding: 0 } .many tbody, .many { display: block }
.many td { display: flex; justify-content: space-between; gap: 1rem }
.many td:first-child { display: block; font-weight: 600 } .many td:empty { display: none }
.many td:not(:first-child)::before { content: attr(data-label); color: #666 }
"""


def _text(text: str) -> str:
    return f'<strong class="passed">{escape(text)}</strong>' if text.startswith(MARK) else escape(text)


def verdict(judgement: Judgement) -> str:
    is_bad = bool(judgement.passed) or not judgement.is_met
    return f'<div class="verdict{" bad" * is_bad}">{"".join(map(paragraph, judgement.lines))}</div>'


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def warnings(cautions: Iterable[str]) -> list[str]:
    return [paragraph(f"Warning: {caution}.") for caution in cautions]


def paragraph(text: str) -> str:
    return f"<p>{_text(text)}</p>"


def listing(title: str, text: str) -> str:
    return f"<details><summary>{escape(title)}</summary><pre>{escape(text)}</pre></details>"


def definitions(terms: Iterable[tuple[str, str]]) -> str:
    return f"<dl>{''.join(f'<dt>{escape(term)}</dt><dd>{escape(text)}</dd>' for term, text in terms)}</dl>"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """On a phone, each row of a table with many columns becomes a list of its own."""
    has_many = len(header) > _MOST_PHONE_COLUMNS
    tags = [f'<td data-label="{escape(name)}">' if has_many else "<td>" for name in header]
    lines = ["".join(f"<th>{escape(name)}</th>" for name in header)] * any(header)
    lines += [
        "".join(f"{tag}{_text(cell)}</td>" for tag, cell in zip(tags, row, strict=True)) for row in rows
    ]
    body = "".join(f"<tr>{line}</tr>\n" for line in lines)
    return f'<div class="table"><table class="{"many" * has_many}">{body}</table></div>'


def _inline(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def image(path: Path, caption: str, narrow_png: bytes = b"") -> str:
    """Without a narrow version, a phone shows it large enough to read, and scrolls it sideways."""
    picture = f'<img src="{_inline(path.read_bytes())}" alt="{escape(caption.split(".")[0])}">'
    if narrow_png:
        picture = f'<picture><source media="{_PHONE}" srcset="{_inline(narrow_png)}">{picture}</picture>'
    else:
        picture = f'<div class="pan">{picture}</div><small class="hint">Scroll sideways for the rest.</small>'
    return f"<figure>{picture}<figcaption>{escape(caption)}</figcaption></figure>"


def drawing(draw: Callable[[Path | BinaryIO], None], path: Path, caption: str) -> str:
    """Draws a figure into its file, and once more for a phone."""
    from safepulse.results import style  # brings in Matplotlib

    draw(path)
    with style.narrow():
        draw(narrow := io.BytesIO())
    return image(path, caption, narrow.getvalue())


def _with_contents(body: str) -> str:
    titles, numbers = re.findall("<h2>(.*?)</h2>", body, re.DOTALL), itertools.count()
    if len(titles) < _LEAST_CONTENTS:
        return body
    links = "".join(f'<a href="#part-{number}">{title}</a>' for number, title in enumerate(titles))
    first = body.index("<h2>")
    parts = re.sub("<h2>", lambda _: f'<h2 id="part-{next(numbers)}">', body[first:])
    return f'{body[:first]}<nav aria-label="Contents"><strong>Contents</strong>{links}</nav>\n{parts}'


def page(title: str, pieces: Iterable[str]) -> str:
    return (
        '<!doctype html>\n<html lang="en"><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title><style>{_STYLE}@media {_PHONE} {{{_PHONE_STYLE}}}</style>\n"
        f"<h1>{escape(title)}</h1>\n" + _with_contents("\n".join(pieces)) + "\n</html>\n"
    )
