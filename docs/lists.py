"""A MkDocs hook, so that lists which are written as GitHub reads them are built the same.

MkDocs' Markdown wants four spaces under an item, and a blank line after an item's later blocks. Otherwise it
ends the list there, and starts the next step again at 1.
"""

import re

_ITEM = re.compile(r"(\d+\.|-) ")
_MARK = re.compile(r"(?m)^ *<!--.*--> *\n")  # for the tests that follow the guides


def on_page_markdown(markdown: str, **_: object) -> str:
    lines: list[str] = []
    width, has_blocks, is_code = 0, False, False  # of the item that the line is in
    for line in _MARK.sub("", markdown).splitlines():
        if width and line.startswith(" " * width):
            has_blocks |= not lines[-1] or "```" in line
            lines.append(" " * (4 - width) + line)
            continue
        is_code ^= line.startswith("```")
        if line and not is_code:
            lines += [""] * has_blocks
            width, has_blocks = item.end() if (item := _ITEM.match(line)) else 0, False
        elif line:
            width = 0
        lines.append(line)
    return "\n".join(lines) + "\n"
