"""Shortens the names that no traceback shows. A board keeps the text of every distinct name in its heap."""

import ast
import itertools
import string
from collections.abc import Iterator, Sequence


def _unused_names(taken: set[str]) -> Iterator[str]:
    for length in itertools.count(1):
        for letters in itertools.product(string.ascii_uppercase, repeat=length):
            if (name := "".join(letters)) not in taken:
                yield name


def _name_of(node: ast.AST) -> str:
    return str(
        next((getattr(node, field) for field in ("id", "attr", "arg", "name") if hasattr(node, field)), "")
    )


def shorten_names(definitions: Sequence[ast.stmt]) -> None:
    """In place: private fields, and the arguments that no call passes by name."""
    nodes = [node for definition in definitions for node in ast.walk(definition)]
    taken = {_name_of(node) for node in nodes}
    kept = {"self"} | {_name_of(node) for node in nodes if isinstance(node, ast.keyword | ast.FunctionDef)}

    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    stored = {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    private = sorted(name for name in stored - kept if name.startswith("_") and not name.endswith("__"))
    short = dict(zip(private, _unused_names(taken), strict=False))
    for attribute in attributes:
        attribute.attr = short.get(attribute.attr, attribute.attr)

    for definition in definitions:
        for function in definition.body if isinstance(definition, ast.ClassDef) else [definition]:
            if isinstance(function, ast.FunctionDef):
                _shorten_arguments(function, kept, taken)


def _shorten_arguments(function: ast.FunctionDef, kept: set[str], taken: set[str]) -> None:
    """Throughout the function, so that an inner scope which hides an argument still does."""
    inner = [node for statement in function.body for node in ast.walk(statement)]
    imported = {node.asname or node.name for node in inner if isinstance(node, ast.alias)}
    caught = {node.name for node in inner if isinstance(node, ast.ExceptHandler)}
    names = [each.arg for each in function.args.args if each.arg not in kept | imported | caught]
    short = dict(zip(names, _unused_names(taken), strict=False))
    for node in [*function.args.args, *inner]:
        if isinstance(node, ast.arg):
            node.arg = short.get(node.arg, node.arg)
        elif isinstance(node, ast.Name):
            node.id = short.get(node.id, node.id)
