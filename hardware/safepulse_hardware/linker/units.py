"""Gathers definitions into units: the entry's, and one for each import that the source puts off."""

import ast
from pathlib import Path

from safepulse_device.errors import SafepulseError
from safepulse_hardware.linker.inlining import inline_small_functions
from safepulse_hardware.linker.ranking import rank_names
from safepulse_hardware.linker.rewriting import Rewritten, linked_name
from safepulse_hardware.linker.shortening import drop_module_prefixes, shorten_functions, shorten_names
from safepulse_hardware.linker.symbols import Definition, Foreign, Package

_Placed = dict[Definition, tuple[str, Rewritten]]


def link(folder: Path, module: str, function: str) -> dict[str, str]:
    """The source of each unit by its module's name, given a package's folder and the function to start at."""
    package = Package(folder)
    entry = package.symbols(module)[function]
    assert isinstance(entry, Definition)
    placed: _Placed = {}
    roots = [entry]
    for root in roots:  # breadth first, so that what units share lands in the one that loads first
        is_taken = any(unit == root.module for unit, _ in placed.values())
        _place(package, root, root.module + is_taken * f"_{root.name.lower()}", placed, set(), roots)
    for _, code in placed.values():
        for statement, definition in code.late_imports:
            statement.module = placed[definition][0]
    units = dict.fromkeys(unit for unit, _ in placed.values())
    sources = {unit: _source(unit, placed) for unit in units}
    sources[module] += f"{function} = {linked_name(entry)}\n"
    trees = {unit: ast.parse(source) for unit, source in sources.items()}
    inline_small_functions(list(trees.values()))
    statements = [statement for tree in trees.values() for statement in tree.body]
    plain = {linked_name(each): each.name.lstrip("_") for each in placed}
    drop_module_prefixes(statements, plain)
    shorten_names(statements)
    shorten_functions(list(trees.values()))
    for tree in trees.values():
        rank_names(tree)
    return {unit: _written(tree) for unit, tree in trees.items()}


def _written(tree: ast.Module) -> str:
    """`ast.unparse` would write `a, b = (x, y)`, and the brackets make MicroPython build a tuple."""
    for node in ast.walk(tree):
        match node:
            case ast.Assign([ast.Tuple()], ast.Tuple()):
                node.value = ast.Name(ast.unparse(node.value)[1:-1], ast.Load())
    return ast.unparse(tree) + "\n"


def _place(
    package: Package,
    new: Definition,
    unit: str,
    placed: _Placed,
    open_: set[Definition],
    roots: list[Definition],
) -> None:
    """After all that it needs, such as a base class."""
    if new in placed or new in open_:
        return
    open_.add(new)
    code = Rewritten(package, new)
    for needed in code.needs:
        if isinstance(needed, Definition):
            _place(package, needed, unit, placed, open_, roots)
    placed[new] = unit, code
    roots += [definition for _, definition in code.late_imports]


def _source(unit: str, placed: _Placed) -> str:
    members = {definition: code for definition, (home, code) in placed.items() if home == unit}
    meanings: dict[str, Definition | Foreign] = {}
    imports = set()
    for symbol in [*members, *(needed for code in members.values() for needed in code.needs)]:
        name = symbol.name if isinstance(symbol, Foreign) else linked_name(symbol)
        if meanings.setdefault(name, symbol) != symbol:
            raise SafepulseError(f"{unit}: two things named {name} cannot be linked; rename one.")
        if isinstance(symbol, Foreign):
            imports.add(symbol.statement)
        elif symbol not in members:
            imports.add(f"from {placed[symbol][0]} import {name}")
    return "\n".join([*sorted(imports), *(ast.unparse(code.node) for code in members.values()), ""])
