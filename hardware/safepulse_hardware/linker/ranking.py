"""Makes mpy-cross give a unit's commonest names the shortest numbers.

Bytecode refers to a name by its place in the unit's table, in one byte for the first 128 and two for the
rest. The compiler fills that table in the order in which it meets the names.
"""

import ast
import keyword
from collections import Counter
from collections.abc import Iterator

from safepulse_hardware.linker.shortening import local_names

_SHORT_NUMBERS = 126  # the unit's own name and `__name__` take the other two
_LONGEST_NUMBERED_TEXT = 10  # a longer one is an object of its own


def _numbered_names(function: ast.FunctionDef) -> Iterator[str]:
    own = local_names(function)
    for node in ast.walk(function):
        match node:
            case ast.Attribute(attr=name) | ast.arg(name) | ast.FunctionDef(name):
                yield name
            case ast.Name(name) if name not in own:
                yield name
            case ast.Constant(str(text)) if len(text) <= _LONGEST_NUMBERED_TEXT:
                if text.isascii() and text.isidentifier() and not keyword.iskeyword(text):
                    yield text


def rank_names(unit: ast.Module) -> None:
    """In place: a first line mentions them. It does nothing, and a board drops it after the import."""
    members = [
        each for node in unit.body for each in (node.body if isinstance(node, ast.ClassDef) else [node])
    ]
    functions = [member for member in members if isinstance(member, ast.FunctionDef)]
    uses = Counter(name for function in functions for name in _numbered_names(function))
    if len(uses) > _SHORT_NUMBERS:
        mentions = ".".join(name for name, _ in uses.most_common(_SHORT_NUMBERS))
        unit.body[:0] = ast.parse(f"__name__ or __name__.{mentions}").body
