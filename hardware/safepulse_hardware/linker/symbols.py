"""What each top-level name in a package's source stands for. Nothing is imported to find out."""

import ast
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from safepulse_device.errors import SafepulseError

_FOLDABLE_CALLS = {"const": int, "len": len, "bytes": bytes}


@dataclass(frozen=True)
class Constant:
    value: object


@dataclass(frozen=True)
class Module:
    """One of the package's own."""

    name: str


@dataclass(frozen=True)
class Foreign:
    """A name from outside the package, and the statement that imports it."""

    name: str
    statement: str


@dataclass(frozen=True)
class Definition:
    module: str
    name: str
    node: ast.FunctionDef | ast.ClassDef | ast.Assign


Symbol = Constant | Module | Foreign | Definition


def _is_immutable(value: object) -> bool:
    if isinstance(value, tuple):
        return all(_is_immutable(item) for item in value)
    return isinstance(value, int | float | str | bytes | None)


class Package:
    def __init__(self, folder: Path) -> None:
        self.name = folder.name
        self._sources = {
            ".".join(path.relative_to(folder.parent).with_suffix("").parts): path
            for path in folder.rglob("*.py")
        }
        self._tables: dict[str, dict[str, Symbol]] = {}

    def owns(self, module: str | None) -> bool:
        return (module or "").partition(".")[0] == self.name

    def symbols(self, module: str) -> dict[str, Symbol]:
        if module not in self._tables:
            self._tables[module] = {}
            self._read(module, ast.parse(self._sources[module].read_text(encoding="utf-8")).body)
        return self._tables[module]

    def imported(self, module: str, name: str) -> Symbol:
        """What `from module import name` gives."""
        inner = f"{module}.{name}"
        return Module(inner) if inner in self._sources else self.symbols(module)[name]

    def _read(self, module: str, statements: list[ast.stmt]) -> None:
        table = self._tables[module]
        for node in statements:
            match node:
                case ast.Expr(ast.Constant()):
                    pass
                case ast.If(ast.Name("TYPE_CHECKING")):
                    self._read(module, node.orelse)
                case ast.ImportFrom(str(source)) if self.owns(source):
                    for alias in node.names:
                        table[alias.asname or alias.name] = self.imported(source, alias.name)
                case ast.Import() | ast.ImportFrom() if not any(self.owns(a.name) for a in node.names):
                    start = f"from {node.module} import" if isinstance(node, ast.ImportFrom) else "import"
                    for alias in node.names:
                        name = alias.asname or alias.name
                        table[name] = Foreign(name, f"{start} {ast.unparse(alias)}")
                case ast.FunctionDef(name) | ast.ClassDef(name):
                    table[name] = Definition(module, name, node)
                case ast.Assign([ast.Name(name)]) if name not in table:
                    table[name] = _constant(node.value, table) or Definition(module, name, node)
                case _:
                    raise SafepulseError(f"{module}, line {node.lineno}: this statement cannot be linked.")


def _constant(expression: ast.expr, table: dict[str, Symbol]) -> Constant | None:
    known = {name: symbol.value for name, symbol in table.items() if isinstance(symbol, Constant)}
    known |= _FOLDABLE_CALLS
    for name, symbol in table.items():  # a constant taken from a literal table does not need the table
        if isinstance(symbol, Definition) and isinstance(symbol.node, ast.Assign):
            with suppress(ValueError):
                known[name] = ast.literal_eval(symbol.node.value)
    if any(isinstance(node, ast.Name) and node.id not in known for node in ast.walk(expression)):
        return None
    value = eval(ast.unparse(expression), known)
    return Constant(value) if _is_immutable(value) else None
