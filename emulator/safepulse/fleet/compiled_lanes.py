# mypy: disable-error-code="untyped-decorator, misc"
"""lanes.py for Numba, written as LLVM vectors so that no loop is left to the auto-vectoriser's mercy.

LLVM splits a vector over whatever registers the processor has: four of AVX-512, eight of AVX2, 16 of NEON.
"""

import inspect
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from llvmlite.binding import llvm_version_info
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from safepulse.fleet import lanes

LANES = 64  # one bit each in a word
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

        # Numba reads the typer's signature, and wants as many named parameters as the function has.
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        names = [inspect.Parameter(f"argument_{number}", kind) for number in range(len(arguments))]
        typer.__signature__ = inspect.Signature(names)  # type: ignore[attr-defined]
        type_callable(function)(lambda _: typer)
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


@_implements(lanes.load, lambda column: Vector(column.dtype), types.Array)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature.args[0], values[0]), align=4)


@_implements(lanes.store, lambda *_: types.void, types.Array, Vector)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[1], _address(context, builder, signature.args[0], values[0]), align=4)
    return context.get_dummy_value()


def _constant(value: int, count: int = LANES) -> Any:
    return ir.VectorType(_INT32, count)([value] * count)


def _dot_bytes(builder: Any, words: Any, width: int) -> Any:
    """x86's VNNI sums four bytes onto a start value in one instruction, for `width` lanes."""
    piece = ir.VectorType(_INT32, width)
    # LLVM 22 retyped this intrinsic's operands from words to bytes.
    operand = ir.VectorType(ir.IntType(8), 4 * width) if llvm_version_info[0] >= 22 else piece
    kind, name = ir.FunctionType(piece, [piece, operand, operand]), f"llvm.x86.avx512.vpdpbusd.{32 * width}"
    dot = cgutils.get_or_insert_function(builder.module, kind, name)
    ones = builder.bitcast(_constant(0x01010101, width), operand)
    sums = [
        builder.shuffle_vector(words, words, piece(list(range(first, first + width))))
        for first in range(0, LANES, width)
    ]
    sums = [
        builder.call(dot, [_constant(-510, width), builder.bitcast(part, operand), ones]) for part in sums
    ]
    while len(sums) > 1:
        width *= 2
        both = ir.VectorType(_INT32, width)(list(range(width)))
        sums = [builder.shuffle_vector(*sums[at : at + 2], both) for at in range(0, len(sums), 2)]
    return sums[0]


@_implements(lanes.signed_byte_sum, lambda _: Vector(types.float32), Vector)
def _signed_byte_sum(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    words, features = values[0], context.codegen().magic_tuple()[2].split(",")
    if "+avx512vnni" in features:
        sums = _dot_bytes(builder, words, 16)
    else:
        mask = _constant(0x00FF00FF)
        pairs = builder.add(builder.and_(words, mask), builder.and_(builder.lshr(words, _constant(8)), mask))
        sums = builder.and_(builder.add(pairs, builder.lshr(pairs, _constant(16))), _constant(0xFFFF))
        sums = builder.sub(sums, _constant(510))
    return builder.sitofp(sums, context.get_value_type(signature.return_type))


@_implements(lanes.outside_or_due, lambda *_: types.int64, Vector, Vector, Vector, Vector, types.Integer)
def _outside_or_due(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value, low, high, deadlines, now = values
    # As a chain of "and"s, which AVX-512 folds into the comparisons.
    quiet = builder.icmp_signed(
        ">", deadlines, _spread(context, builder, now, signature.args[4], types.int32)
    )
    quiet = builder.and_(quiet, builder.fcmp_ordered(">", value, low))
    quiet = builder.and_(quiet, builder.fcmp_ordered("<", value, high))
    return builder.not_(builder.bitcast(quiet, _INT64))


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
_arithmetic(operator.rshift, "", "lshr")
