"""Writes out functions of one expression where they are called: every function costs heap of its own."""

import ast
import copy
from collections.abc import Mapping
from typing import Any

from safepulse_hardware.linker.rewriting import SCOPES
from safepulse_hardware.linker.shortening import local_names

# The copies may add this many terms, of a byte or two each, before the function is the smaller.
_MOST_ADDED_TERMS = 50
_BINDING = (*SCOPES, ast.NamedExpr, ast.Yield, ast.YieldFrom, ast.Await)


class _Replaced(ast.NodeTransformer):
    def __init__(self, replacements: Mapping[ast.AST, ast.expr]) -> None:
        self._replacements = replacements

    def visit(self, node: ast.AST) -> Any:
        return self._replacements.get(node) or self.generic_visit(node)


def _holds(node: ast.AST, kinds: tuple[type, ...]) -> bool:
    return any(isinstance(inner, kinds) for inner in ast.walk(node))


def _names_in(node: ast.AST) -> list[ast.Name]:
    return [inner for inner in ast.walk(node) if isinstance(inner, ast.Name)]


def _sole_expression(function: ast.FunctionDef) -> ast.expr | None:
    given = function.args
    if function.decorator_list or given.defaults or given.vararg or given.kwarg or given.kwonlyargs:
        return None
    match function.body[bool(ast.get_docstring(function)) :]:
        case [ast.Return(ast.expr() as value)] if not (given.posonlyargs or _holds(value, _BINDING)):
            return value
    return None


def _written_out(call: ast.Call, parameters: list[str], expression: ast.expr) -> ast.expr | None:
    """None if it could matter when, or how often, an argument is evaluated."""
    if call.keywords or len(call.args) != len(parameters):
        return None
    expression = copy.deepcopy(expression)
    uses = [name for name in _names_in(expression) if name.id in parameters]
    arguments = dict(zip(parameters, call.args, strict=True))
    for parameter, argument in arguments.items():
        is_used_once = [name.id for name in uses].count(parameter) == 1
        has_effects = any(_holds(part, (ast.Call, ast.Starred, *_BINDING)) for part in (argument, expression))
        if not isinstance(argument, ast.Name | ast.Constant) and (has_effects or not is_used_once):
            return None
    replacements: dict[ast.AST, ast.expr] = {name: copy.deepcopy(arguments[name.id]) for name in uses}
    written: ast.expr = _Replaced(replacements).visit(expression)
    return written


def _inline(
    unit: ast.Module, function: ast.FunctionDef, expression: ast.expr, mentions: dict[ast.stmt, set[str]]
) -> None:
    """At every use, or at none."""
    parameters = [each.arg for each in function.args.args]
    outer_names = {name.id for name in _names_in(expression)} - set(parameters)
    replacements: dict[ast.AST, ast.expr] = {}
    users = [statement for statement in unit.body if function.name in mentions[statement]]
    for statement in users:
        uses = [name for name in _names_in(statement) if name.id == function.name]
        calls = [node for node in ast.walk(statement) if isinstance(node, ast.Call) and node.func in uses]
        if statement is function or len(calls) != len(uses) or outer_names & local_names(statement):
            return
        for call in calls:
            if (written := _written_out(call, parameters, expression)) is None:
                return
            replacements[call] = written
    terms = sum(isinstance(node, ast.expr) for node in ast.walk(expression))
    if (len(replacements) - 1) * (terms - len(parameters) - 2) <= _MOST_ADDED_TERMS:
        unit.body.remove(function)
        for statement in users:
            _Replaced(replacements).visit(statement)
            mentions[statement] |= outer_names


def inline_small_functions(units: list[ast.Module]) -> None:
    """In place. A function that another unit imports stays."""
    imported = {node.name for unit in units for node in ast.walk(unit) if isinstance(node, ast.alias)}
    for unit in units:
        mentions = {statement: {name.id for name in _names_in(statement)} for statement in unit.body}
        for function in [node for node in unit.body if isinstance(node, ast.FunctionDef)]:
            if function.name not in imported and (expression := _sole_expression(function)):
                _inline(unit, function, expression, mentions)
