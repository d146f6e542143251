# mypy: disable-error-code="untyped-decorator, misc"
"""lanes.py for Numba, written as LLVM vectors so that no loop is left to the auto-vectoriser's mercy.

LLVM splits a vector over whatever registers the processor has: two of AVX-512, four of AVX2, eight of NEON.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from safepulse.fleet import lanes

LANES = 32
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def _implements(function: Any, result: Callable[..., Any], *arguments: Any) -> Callable[[Any], None]:
    """Register code generation for `function` on these argument types; `result` gives its return type."""

    def register(generate: Any) -> None:
        def typer(*given: Any) -> Any:
            fits = len(given) == len(arguments) and all(map(isinstance, given, arguments))
            return result(*given) if fits else None

        # Numba reads the typer's signature, so it needs as many named parameters as the function.
        by_count = {1: lambda a: typer(a), 2: lambda a, b: typer(a, b), 3: lambda a, b, c: typer(a, b, c)}
        type_callable(function)(lambda _: by_count[len(arguments)])
        lower_builtin(function, *arguments)(generate)

    return register


def _address(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(data, context.get_value_type(Vector(array_type.dtype)).as_pointer())


def _spread(context: Any, builder: Any, value: Any, value_type: Any, dtype: Any) -> Any:
    if isinstance(value_type, Vector):
        return value
    blank = context.get_value_type(Vector(dtype))(ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, value_type, dtype), _INT32(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(_INT32, LANES)(None))


def _bits(builder: Any, flags: Any) -> Any:
    bits = builder.bitcast(flags, ir.IntType(LANES))
    return builder.zext(bits, _INT64) if LANES < 64 else bits


@_implements(lanes.load, lambda column: Vector(column.dtype), types.Array)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature.args[0], values[0]), align=4)


@_implements(lanes.store, lambda *_: types.void, types.Array, Vector)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[1], _address(context, builder, signature.args[0], values[0]), align=4)
    return context.get_dummy_value()


@_implements(lanes.to_float, lambda _: Vector(types.float32), Vector)
def _to_float(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    # Signed conversion is the one that every instruction set has; the values are far below 2**31.
    return builder.sitofp(values[0], context.get_value_type(signature.return_type))


@_implements(lanes.outside, lambda *_: types.int64, Vector, Vector, Vector)
def _outside(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value, low, high = values
    flags = builder.or_(builder.fcmp_unordered("<=", value, low), builder.fcmp_unordered(">=", value, high))
    return _bits(builder, flags)


@_implements(lanes.at_most, lambda *_: types.int64, Vector, types.Integer)
def _at_most(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    limit = _spread(context, builder, values[1], signature.args[1], types.int32)
    return _bits(builder, builder.icmp_signed("<=", values[0], limit))


@_implements(lanes.smallest, lambda _: types.int64, Vector)
def _smallest(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = ir.FunctionType(_INT32, [values[0].type])
    reduce = cgutils.get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.smin.v{LANES}i32")
    return builder.sext(builder.call(reduce, values), _INT64)


@_implements(lanes.lowest_bit, lambda _: types.uint64, types.Integer)
def _lowest_bit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.cttz(values[0], ir.IntType(1)(1))


@_implements(lanes.row, lambda table, _: types.CPointer(table.dtype), types.Array, types.Integer)
def _row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    # A bare pointer: passing an array to each of the controller's functions would cost seven words.
    table = context.make_array(signature.args[0])(context, builder, values[0])
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return cgutils.get_item_pointer(context, builder, signature.args[0], table, [index, _INT64(0)])


def _arithmetic(function: Any, on_floats: str, on_integers: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        dtype = signature.return_type.dtype
        pairs = zip(values, signature.args, strict=True)
        left, right = (_spread(context, builder, value, kind, dtype) for value, kind in pairs)
        return getattr(builder, on_floats if isinstance(dtype, types.Float) else on_integers)(left, right)

    for right_type in (Vector, types.Number):
        _implements(function, lambda left, _: left, Vector, right_type)(generate)


_arithmetic(operator.add, "fadd", "add")
_arithmetic(operator.sub, "fsub", "sub")
_arithmetic(operator.mul, "fmul", "mul")
_arithmetic(operator.xor, "", "xor")
_arithmetic(operator.and_, "", "and_")
_arithmetic(operator.rshift, "", "lshr")
