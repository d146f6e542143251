# mypy: disable-error-code="untyped-decorator, misc"
"""lanes.py for Numba, written as LLVM vectors so that no loop is left to the auto-vectoriser's mercy.

LLVM splits a vector over whatever registers the processor has: four of AVX-512 or AVX2, or eight of NEON.
"""

import inspect
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import lower_builtin, models, register_model, type_callable

from safepulse.fleet import lanes

# Four registers a column. More would not fit in them.
LANES = 64 if "+avx512f" in (config.CPU_FEATURES or codegen.get_host_cpu_features()) else 32
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class Vector(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}, {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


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


def _words(vector: Any) -> Any:
    """As many integers. No operation assumes LANES, as a pickled fleet may come from another processor."""
    return ir.VectorType(_INT32, vector.type.count)


def _vector_of(column: Any) -> Vector:
    return Vector(column.dtype, column.shape[0])


def _address(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(data, context.get_value_type(_vector_of(array_type)).as_pointer())


def _spread(context: Any, builder: Any, value: Any, value_type: Any, like: Vector) -> Any:
    if isinstance(value_type, Vector):
        return value
    blank = context.get_value_type(like)(ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, value_type, like.dtype), _INT32(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(_INT32, like.count)(None))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@_implements(lanes.load, _vector_of, types.NestedArray)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature.args[0], values[0]), align=4)


@_implements(lanes.store, lambda *_: types.void, types.NestedArray, Vector)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[1], _address(context, builder, signature.args[0], values[0]), align=4)
    return context.get_dummy_value()


@_implements(lanes.nibble_differences, lambda keys: Vector(types.int8, 4 * keys.count), Vector)
def _nibble_differences(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = context.get_value_type(signature.return_type)
    octets = builder.bitcast(values[0], kind)
    low, high = builder.and_(octets, kind([15] * kind.count)), builder.lshr(octets, kind([4] * kind.count))
    return builder.sub(low, high)


@_implements(lanes.as_floats, lambda whole: Vector(types.float32, whole.count), Vector)
def _as_floats(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.sitofp(values[0], context.get_value_type(signature.return_type))


@_implements(lanes.as_whole, lambda real: Vector(types.int32, real.count), Vector)
def _as_whole(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.fptosi(values[0], _words(values[0]))


@_implements(lanes.where_above, lambda limits, *_: limits, Vector, types.Float, types.Float)
def _where_above(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    level, value = (
        _spread(context, builder, values[n], signature.args[n], signature.args[0]) for n in (1, 2)
    )
    return builder.select(builder.fcmp_ordered(">", values[0], level), value, value.type(None))


@_implements(lanes.total, lambda _: types.int64, Vector)
def _total(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.sext(
        _call(builder, f"llvm.vector.reduce.add.v{values[0].type.count}i32", _INT32, values[0]), _INT64
    )


@_implements(lanes.scale_and_add, lambda values, *_: values, Vector, types.Type, Vector)
def _scale_and_add(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    scaled, factor, others = values
    factors = _spread(context, builder, factor, signature.args[1], signature.return_type)
    return _call(builder, f"llvm.fmuladd.v{scaled.type.count}f32", scaled.type, scaled, factors, others)


def _from_two_on(builder: Any, words: Any) -> Any:
    """The top bit of a float's exponent is set from 2 on, whatever the sign."""
    return builder.icmp_signed("<", builder.add(words, words), words.type(None))


@_implements(lanes.any_beyond_two, lambda _: types.boolean, Vector)
def _any_beyond_two(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    words = builder.bitcast(values[0], _words(values[0]))
    for count in (words.type.count // 2, words.type.count // 4):  # down to one register
        halves = [ir.VectorType(_INT32, count)(list(range(first, first + count))) for first in (0, count)]
        words = builder.or_(*(builder.shuffle_vector(words, words, half) for half in halves))
    return builder.icmp_signed("!=", _as_bits(builder, _from_two_on(builder, words)), _INT64(0))


def _as_bits(builder: Any, is_set: Any) -> Any:
    return builder.zext(builder.bitcast(is_set, ir.IntType(is_set.type.count)), _INT64)


@_implements(lanes.beyond_two, lambda _: types.int64, Vector)
def _beyond_two(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    words, bits = builder.bitcast(values[0], _words(values[0])), _INT64(0)
    for first in range(
        0, words.type.count, 8
    ):  # a register at a time: packing them into one first would be slow
        eight = builder.shuffle_vector(words, words, ir.VectorType(_INT32, 8)(list(range(first, first + 8))))
        bits = builder.or_(bits, builder.shl(_as_bits(builder, _from_two_on(builder, eight)), _INT64(first)))
    return bits


@_implements(lanes.at_most, lambda *_: types.int64, Vector, types.Integer)
def _at_most(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    limits = _spread(context, builder, values[1], signature.args[1], signature.args[0])
    return _as_bits(builder, builder.icmp_signed("<=", values[0], limits))


@_implements(lanes.read_again, lambda: types.void)
def _read_again(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.fence("seq_cst", "singlethread")  # for the compiler alone: it makes no instruction
    return context.get_dummy_value()


@_implements(lanes.least_above, lambda *_: types.int32, Vector, types.Integer)
def _least_above(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    limits = _spread(context, builder, values[1], signature.args[1], signature.args[0])
    most = limits.type([2**31 - 1] * limits.type.count)
    above = builder.select(builder.icmp_signed(">", values[0], limits), values[0], most)
    return _call(builder, f"llvm.vector.reduce.smin.v{above.type.count}i32", _INT32, above)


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
        left, right = (_spread(context, builder, value, kind, signature.return_type) for value, kind in pairs)
        return getattr(builder, on_floats if isinstance(dtype, types.Float) else on_integers)(left, right)

    for right_type in (Vector, types.Number):
        _implements(function, lambda left, _: left, Vector, right_type)(generate)


_arithmetic(operator.add, "fadd", "add")
_arithmetic(operator.sub, "fsub", "sub")
_arithmetic(operator.mul, "fmul", "mul")
_arithmetic(operator.xor, "", "xor")
_arithmetic(operator.rshift, "", "lshr")
