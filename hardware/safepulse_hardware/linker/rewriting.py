"""Rewrites one definition, in place, so that it no longer needs its own module around it."""

import ast
from typing import Any

from safepulse_device.errors import SafepulseError
from safepulse_hardware.linker.symbols import Constant, Definition, Foreign, Module, Package, Symbol


def linked_name(definition: Definition) -> str:
    """With its module, so that names stay apart."""
    if isinstance(definition.node, ast.ClassDef):
        return definition.name
    return f"{definition.module.rpartition('.')[2]}_{definition.name}"


def _bound_in(node: ast.AST) -> set[str]:
    """The local names of a function or a comprehension, without those of the scopes inside it."""
    match node:
        case ast.Name(name, ast.Store()) | ast.arg(name):
            return {name}
        case ast.alias(name, other_name):
            return {other_name or name}
    names = {node.name} if isinstance(node, ast.ExceptHandler) and node.name else set()
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.FunctionDef):
            names.add(child.name)
        elif not isinstance(child, SCOPES):
            names |= _bound_in(child)
    return names


SCOPES = (ast.FunctionDef, ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


class Rewritten(ast.NodeTransformer):
    def __init__(self, package: Package, definition: Definition) -> None:
        self.needs: list[Definition | Foreign] = []
        self.late_imports: list[tuple[ast.ImportFrom, Definition]] = []  # those inside a function
        self._package, self._module = package, definition.module
        self._locals: set[str] = set()
        self.node = node = definition.node
        if isinstance(node, ast.Assign):
            node.targets, node.value = (
                [ast.Name(linked_name(definition), ast.Store())],
                self.visit(node.value),
            )
        else:
            self.visit(node).name = linked_name(definition)

    def visit(self, node: ast.AST) -> Any:
        outer = self._locals
        if isinstance(node, SCOPES):
            self._locals = outer | _bound_in(node)
        if isinstance(node, ast.FunctionDef):
            node.returns = None
        elif isinstance(node, ast.arg):
            node.annotation = None
        elif isinstance(node, ast.AnnAssign) and node.value:
            node = ast.copy_location(ast.Assign([node.target], node.value), node)
        elif isinstance(node, ast.Global):
            raise self._refusal(node, "`global`")
        rewritten = super().visit(node)
        self._locals = outer
        return rewritten

    def _refusal(self, node: ast.stmt | ast.expr, what: str) -> SafepulseError:
        return SafepulseError(f"{self._module}, line {node.lineno}: {what} cannot be linked.")

    def _symbol(self, node: ast.expr) -> Symbol | None:
        if isinstance(node, ast.Name) and node.id not in self._locals:
            return self._package.symbols(self._module).get(node.id)
        if isinstance(node, ast.Attribute) and isinstance(owner := self._symbol(node.value), Module):
            return self._package.symbols(owner.name)[node.attr]
        return None

    def _reference(self, node: ast.Name | ast.Attribute) -> ast.AST:
        symbol = self._symbol(node)
        if symbol is None:
            return self.generic_visit(node)
        if isinstance(symbol, Module) or not isinstance(node.ctx, ast.Load):
            raise self._refusal(node, f"this use of {ast.unparse(node)}")
        if isinstance(symbol, Constant):
            return ast.parse(repr(symbol.value), mode="eval").body
        name = linked_name(symbol) if isinstance(symbol, Definition) else symbol.name
        if name in self._locals:
            raise self._refusal(node, f"a local named {name}")
        self.needs.append(symbol)
        return ast.Name(name, ast.Load())

    visit_Name = visit_Attribute = _reference

    def visit_ImportFrom(self, node: ast.ImportFrom) -> ast.AST:
        if node.module and self._package.owns(node.module):
            alias, *others = node.names
            symbol = self._package.imported(node.module, alias.name)
            if others or not isinstance(symbol, Definition):
                raise self._refusal(node, "inside a function, an import of other than one function or class")
            node.names = [ast.alias(linked_name(symbol), alias.asname or alias.name)]
            self.late_imports.append((node, symbol))
        return node

    def visit_JoinedStr(self, node: ast.JoinedStr) -> ast.AST:
        """As MicroPython compiles it. Python 3.12 would write an f-string that MicroPython cannot read."""
        template, arguments = "", []
        for part in node.values:
            if isinstance(part, ast.FormattedValue):
                conversion = f"!{chr(part.conversion)}" if part.conversion > 0 else ""
                form = f":{ast.unparse(part.format_spec)[2:-1]}" if part.format_spec else ""
                template += f"{{{conversion}{form}}}"
                arguments.append(self.visit(part.value))
            else:
                template += ast.literal_eval(part).replace("{", "{{").replace("}", "}}")
        return ast.Call(ast.Attribute(ast.Constant(template), "format", ast.Load()), arguments, [])
