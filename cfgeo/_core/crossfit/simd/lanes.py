"""Sixteen float32 lanes as one value in compiled code.

The fit carries sixteen copies of the data (folds, simulations, covariates) that share every kernel weight.
numba's auto-vectoriser does not keep them in registers, so these intrinsics use LLVM's vector type, which
becomes one AVX-512 register, two AVX2 registers or four NEON registers.

A narrow array keeps only the first eight lanes, in half the memory. The others are idle: they are read as 0, and what
is written to them is lost. So narrow and full arrays can be mixed in any kernel.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, extending, types
from numba.core import cgutils, codegen
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

CHUNK = 8192  # rows whose sums are taken together; their lanes fill half a megabyte, and stay in the second cache
LANES = 16
NARROW = 8
Lanes = NDArray[np.float32]
"""A C-ordered array of shape (n, LANES), or (n, NARROW)."""

_NAMED_FEATURES = getattr(config, "CPU_FEATURES", None)  # of the processor that numba was told to compile for
PATCH_FITS = "+avx512f" in (codegen.get_host_cpu_features() if _NAMED_FEATURES is None else _NAMED_FEATURES)
"""Whether the registers hold the sixteen vectors of a patch. AVX2 holds eight, and so does NEON."""

intrinsic: Any = extending.intrinsic  # its own type hints count the typing context as an argument

_FLOAT = ir.FloatType()
_INT = ir.IntType(32)
_VECTOR = ir.VectorType(_FLOAT, LANES)
_NARROW_VECTOR = ir.VectorType(_FLOAT, NARROW)
_FLAGS = ("contract",)


def empty(rows: int, width: int = LANES) -> Lanes:
    """Room for `rows` vectors, none of which straddles two cache lines."""
    return _aligned(np.empty(rows * width + LANES, np.float32), width)


def zeros(rows: int) -> Lanes:
    """A large array of these takes no memory until it is written to."""
    return _aligned(np.zeros((rows + 1) * LANES, np.float32), LANES)


def _aligned(raw: NDArray[np.float32], width: int) -> Lanes:
    """All but one full vector's worth of `raw`."""
    skip = -raw.ctypes.data % 64 // 4
    return raw[skip : skip + len(raw) - LANES].reshape(-1, width)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="cfgeo.lanes")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


vector = _VectorType()
patch = types.UniTuple(vector, 16)
"""The vectors of the 4 x 4 knots around a cell, row by row."""


def _by_width(context: Any, builder: Any, array_type: Any, array: Any, build: Callable[[Any], list[Any]]) -> list[Any]:
    """Run the code that `build` makes for a pointer to the array's rows, full or narrow. Returns its values."""
    fields = context.make_array(array_type)(context, builder, array)
    width = builder.extract_value(fields.shape, array_type.ndim - 1)
    outcomes = []
    with builder.if_else(builder.icmp_signed("==", width, width.type(NARROW))) as branches:
        for branch, row_type in zip(branches, (_NARROW_VECTOR, _VECTOR), strict=True):
            with branch:
                outcomes.append((build(builder.bitcast(fields.data, row_type.as_pointer())), builder.block))
    merged = [builder.phi(_VECTOR) for _ in outcomes[0][0]]
    for values, block in outcomes:
        for phi, value in zip(merged, values, strict=True):
            phi.add_incoming(value, block)
    return merged


def _resized(builder: Any, value: Any, width: int) -> Any:
    """The first lanes of a vector, followed by zeros if it has too few."""
    return builder.shuffle_vector(value, value.type(None), ir.VectorType(_INT, width)(list(range(width))))


def _read(builder: Any, address: Any) -> Any:
    return _resized(builder, builder.load(address, align=4), LANES)


def _write(builder: Any, address: Any, value: Any) -> None:
    builder.store(_resized(builder, value, address.type.pointee.count), address, align=4)


def _full_row(context: Any, builder: Any, array_type: Any, array: Any, row: Any) -> Any:
    """Where a row starts, in an array that is never narrow."""
    data = context.make_array(array_type)(context, builder, array).data
    return builder.gep(data, [builder.mul(row, row.type(LANES))])


def _broadcast(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), value, _INT(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INT, LANES), None))


def _patch_weights(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Each weight in row `arguments[2]` of `arguments[1]`, in every lane. From memory this costs no shuffle."""
    row = _full_row(context, builder, signature.args[1], *arguments[1:3])
    return [_broadcast(builder, builder.load(builder.gep(row, [_INT(k)]))) for k in range(16)]


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, arguments, fastmath=("reassoc",))


def _patch_addresses(context: Any, builder: Any, signature: Any, arguments: Any, knots: Any) -> list[Any]:
    """Where the patch of run `arguments[2]` lies among the `knots`, by the table of row starts `arguments[1]`."""
    table = context.make_array(signature.args[1])(context, builder, arguments[1]).data
    first = builder.gep(table, [builder.mul(arguments[2], arguments[2].type(4))])
    starts = [builder.load(builder.gep(first, [_INT(row)])) for row in range(4)]
    rows = [builder.gep(knots, [start]) for start in starts]
    return [builder.gep(row, [_INT(column)]) for row in rows for column in range(4)]


@intrinsic
def load(typing: Any, array: Any, row: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def read(rows: Any) -> list[Any]:
            return [_read(builder, builder.gep(rows, [arguments[1]]))]

        return _by_width(context, builder, array, arguments[0], read)[0]

    return vector(array, types.int64), build


@intrinsic
def store(typing: Any, array: Any, row: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def write(rows: Any) -> list[Any]:
            _write(builder, builder.gep(rows, [arguments[1]]), arguments[2])
            return []

        _by_width(context, builder, array, arguments[0], write)

    return types.void(array, types.int64, vector), build


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """One number in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _broadcast(builder, arguments[0])

    return vector(types.float32), build


@intrinsic
def signs(typing: Any, bits: Any) -> Any:
    """+1 in the lanes whose bit is set and -1 in the others; lane 0, which holds the data, gets 0."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        mask = builder.bitcast(arguments[0], ir.VectorType(ir.IntType(1), LANES))
        plus, minus = (_VECTOR([0.0] + [sign] * (LANES - 1)) for sign in (1.0, -1.0))
        return builder.select(mask, plus, minus)

    return vector(types.uint16), build


@intrinsic
def patch_offsets(typing: Any) -> Any:
    """The east and north positions of a patch's knots, in cells from the corner of its central cell."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        east, north = _VECTOR([k % 4 - 1.0 for k in range(16)]), _VECTOR([k // 4 - 1.0 for k in range(16)])
        return context.make_tuple(builder, signature.return_type, [east, north])

    return types.UniTuple(vector, 2)(), build


@intrinsic
def positive(typing: Any, value: Any) -> Any:
    """`max(value, 0)` in each lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", arguments[0], _VECTOR(None)), arguments[0], _VECTOR(None))

    return vector(vector), build


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    return vector(vector), lambda context, builder, signature, arguments: _call(builder, "sqrt", _VECTOR, *arguments)


@intrinsic
def splat_entry(typing: Any, array: Any, row: Any, lane: Any) -> Any:
    """`array[row, lane]` in every lane. The array must not be narrow."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = _full_row(context, builder, array, *arguments[:2])
        return _broadcast(builder, builder.load(builder.gep(first, [arguments[2]])))

    return vector(array, types.int64, types.int64), build


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, "vector.reduce.fadd", _FLOAT, _FLOAT(0), *arguments)

    return types.float32(vector), build


@intrinsic
def patch_zero(typing: Any) -> Any:
    return patch(), lambda context, builder, signature, arguments: context.get_constant_null(patch)


@intrinsic
def patch_load(typing: Any, knots: Any, starts: Any, run: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def read(rows: Any) -> list[Any]:
            return [_read(builder, at) for at in _patch_addresses(context, builder, signature, arguments, rows)]

        return context.make_tuple(builder, patch, _by_width(context, builder, knots, arguments[0], read))

    return patch(knots, starts, types.int64), build


@intrinsic
def patch_deposit(typing: Any, knots: Any, starts: Any, run: Any, sums: Any) -> Any:
    """Add a patch onto its knots."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def add(rows: Any) -> list[Any]:
            for k, at in enumerate(_patch_addresses(context, builder, signature, arguments, rows)):
                _write(builder, at, builder.fadd(_read(builder, at), builder.extract_value(arguments[3], k)))
            return []

        _by_width(context, builder, knots, arguments[0], add)

    return types.void(knots, starts, types.int64, patch), build


@intrinsic
def patch_add(typing: Any, sums: Any, weights: Any, row: Any, value: Any) -> Any:
    """`sums[k] + weights[row, k] * value` for each knot k."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factors = _patch_weights(context, builder, signature, arguments)
        terms = [builder.fmul(factor, arguments[3], flags=_FLAGS) for factor in factors]
        new = [builder.fadd(builder.extract_value(arguments[0], k), terms[k], flags=_FLAGS) for k in range(16)]
        return context.make_tuple(builder, patch, new)

    return patch(patch, weights, types.int64, vector), build


@intrinsic
def patch_dot(typing: Any, values: Any, weights: Any, row: Any) -> Any:
    """The sum of `weights[row, k] * values[k]` over the knots k."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factors = _patch_weights(context, builder, signature, arguments)
        terms = [builder.fmul(factors[k], builder.extract_value(arguments[0], k), flags=_FLAGS) for k in range(16)]
        for k in range(4, 16):  # four chains, so that each multiply-add need not wait for the last
            terms[k % 4] = builder.fadd(terms[k % 4], terms[k], flags=_FLAGS)
        return builder.fadd(builder.fadd(terms[0], terms[1]), builder.fadd(terms[2], terms[3]))

    return vector(patch, weights, types.int64), build


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @type_callable(operation)
    def typer(context: Any) -> Any:
        return lambda left, right: vector if left == right == vector else None

    @lower_builtin(operation, _VectorType, _VectorType)
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=_FLAGS)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
