"""Shortens the names that nothing outside uses. A traceback still names each public method.

A board keeps every distinct name in its heap, in a table that grows by doubling.
"""

import ast
import builtins
import itertools
import keyword
import string
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence


def _unused_names(taken: set[str]) -> Iterator[str]:
    for length in itertools.count(1):
        for letters in itertools.product(string.ascii_uppercase, repeat=length):
            if (name := "".join(letters)) not in taken:
                yield name


def _name_of(node: ast.AST) -> str:
    fields = vars(node)
    return str(fields.get("id") or fields.get("attr") or fields.get("arg") or fields.get("name") or "")


def local_names(statement: ast.stmt) -> set[str]:
    """Every name that is bound anywhere inside it."""
    names = set()
    for node in ast.walk(statement):
        match node:
            case ast.Name(name, ast.Store()) | ast.arg(name) | ast.ExceptHandler(name=str(name)):
                names.add(name)
            case ast.alias(name, other_name):
                names.add(other_name or name)
            case ast.FunctionDef(name) | ast.ClassDef(name) if node is not statement:
                names.add(name)
    return names


def drop_module_prefixes(statements: Sequence[ast.stmt], plain_names: Mapping[str, str]) -> None:
    """In place: a function gets its own name back where that can mean nothing else."""
    nodes = [node for statement in statements for node in ast.walk(statement)]
    defined = [node for node in statements if isinstance(node, ast.FunctionDef | ast.ClassDef)]
    taken = {*dir(builtins), *keyword.kwlist, *(node.name for node in defined)}
    taken |= {node.id for node in nodes if isinstance(node, ast.Name)}
    taken |= {node.asname or node.name for node in nodes if isinstance(node, ast.alias)}
    taken |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    for statement in statements:  # a method's name hides nothing inside the methods
        for member in statement.body if isinstance(statement, ast.ClassDef) else [statement]:
            taken |= local_names(member)
    wanted = {node.name: plain_names[node.name] for node in defined}
    claims = Counter(wanted.values())
    plain = {old: new for old, new in wanted.items() if claims[new] == 1 and new not in taken}
    for node in [*defined, *nodes]:
        if isinstance(node, ast.Name):
            node.id = plain.get(node.id, node.id)
        elif isinstance(node, ast.alias) or (
            isinstance(node, ast.FunctionDef | ast.ClassDef) and node in defined
        ):
            node.name = plain.get(node.name, node.name)


def _methods(owner: ast.ClassDef) -> list[ast.FunctionDef]:
    return [member for member in owner.body if isinstance(member, ast.FunctionDef)]


def _families(statements: Sequence[ast.stmt]) -> dict[str, set[str]]:
    """For each field, the classes whose objects may have it: those that use it, and their heirs."""
    classes = [node for node in statements if isinstance(node, ast.ClassDef)]
    heirs = {node.name: {node.name} for node in classes}
    for node in reversed(classes):  # a base class is defined before its heirs
        for base in node.bases:
            heirs.get(_name_of(base), set()).update(heirs[node.name])
    families: dict[str, set[str]] = defaultdict(set)
    for node in classes:
        for method in _methods(node):
            families[method.name] |= heirs[node.name]
    for statement in statements:
        for field in ast.walk(statement):
            if isinstance(field, ast.Attribute):
                is_own = isinstance(field.value, ast.Name) and field.value.id == "self"
                is_in_class = isinstance(statement, ast.ClassDef)
                families[field.attr] |= heirs[_name_of(statement)] if is_own and is_in_class else set(heirs)
    return families


def shorten_names(definitions: Sequence[ast.stmt]) -> None:
    """In place: private fields and methods, and the arguments that no call passes by name."""
    nodes = [node for definition in definitions for node in ast.walk(definition)]
    taken = {_name_of(node) for node in nodes}
    kept = {"self"} | {_name_of(node) for node in nodes if isinstance(node, ast.keyword)}

    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    methods = [method for node in definitions if isinstance(node, ast.ClassDef) for method in _methods(node)]
    stored = {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    stored |= {method.name for method in methods}
    private = sorted(name for name in stored - kept if name.startswith("_") and not name.endswith("__"))
    families = _families(definitions)
    short: dict[str, str] = {}
    for name in private:  # fields that no object has together share one name
        rivals = {short[other] for other in short if families[other] & families[name] or not families[name]}
        short[name] = next(_unused_names(taken | rivals))
    for attribute in attributes:
        attribute.attr = short.get(attribute.attr, attribute.attr)
    for method in methods:
        method.name = short.get(method.name, method.name)

    for definition in definitions:
        for function in definition.body if isinstance(definition, ast.ClassDef) else [definition]:
            if isinstance(function, ast.FunctionDef):
                _shorten_arguments(function, kept, taken)


def shorten_functions(units: Sequence[ast.Module]) -> None:
    """In place, and last. Each unit uses the same few names for the functions that no other imports."""
    nodes = [[*ast.walk(unit)] for unit in units]
    imported = {node.name for own in nodes for node in own if isinstance(node, ast.alias)}
    for unit, own in zip(units, nodes, strict=True):
        defined = [node for node in unit.body if isinstance(node, ast.FunctionDef)]
        names = [node.name for node in defined if node.name not in imported]
        taken = {_name_of(node) for node in own if isinstance(node, ast.Name | ast.arg)}
        short = dict(zip(names, _unused_names(taken), strict=False))
        for node in own:
            if isinstance(node, ast.Name):
                node.id = short.get(node.id, node.id)
            elif isinstance(node, ast.FunctionDef) and node in defined:
                node.name = short.get(node.name, node.name)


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
