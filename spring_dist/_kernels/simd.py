"""Explicit SIMD vectors for Numba.

LLVM vectorises simple loops by itself, but will not keep a row of accumulators in registers
across an outer loop, which is what the sweeps and the sparse products need. A vector here is two
of the CPU's registers wide; LLVM lowers it to AVX-512, AVX2, SSE or NEON.
"""

import ctypes
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, codegen, config
from numba.extending import models, register_model
from numpy.typing import DTypeLike

from .._types import Array

LINE_BYTES = 64
PART_BYTES = 32
_WORD = ir.IntType(32)

# Numba's own annotation keeps the typing context, which callers do not pass.
intrinsic: Callable[[Any], Any] = extending.intrinsic


def _vector_bytes() -> int:
    """Of the CPU that Numba compiles for, by which it caches. That need not be the host's."""
    chosen = vars(config)["CPU_FEATURES"]
    features = (codegen.get_host_cpu_features() if chosen is None else chosen).split(",")
    return 128 if "+avx512f" in features else 64 if "+avx" in features else 32


VECTOR_BYTES = _vector_bytes()


def aligned(raw: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """An array in those bytes, from their first whole cache line on."""
    return np.ndarray(shape, dtype, raw, first_line(raw))


def first_line(raw: Array) -> int:
    return -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % LINE_BYTES


def padded_zeros(n_rows: int, width: int, dtype: DTypeLike) -> Array:
    """Its rows hold `width` numbers in whole vectors."""
    itemsize = np.dtype(dtype).itemsize
    row_bytes = -(-width * itemsize // VECTOR_BYTES) * VECTOR_BYTES
    raw = np.zeros(n_rows * row_bytes + LINE_BYTES, np.uint8)
    return aligned(raw, (n_rows, row_bytes // itemsize), dtype)


class _Vector(types.Type):
    """It is kept as pieces whose lengths are powers of two, since LLVM lowers others badly."""

    def __init__(self, dtype: Any, n_bytes: int = VECTOR_BYTES) -> None:
        self.dtype, self.n_bytes = dtype, n_bytes
        lanes = n_bytes * 8 // dtype.bitwidth
        self.pieces = [1 << bit for bit in reversed(range(lanes.bit_length())) if lanes >> bit & 1]
        super().__init__(f"vector({dtype}, {lanes})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        pieces = [ir.VectorType(element, lanes) for lanes in vector.pieces]
        super().__init__(manager, vector, ir.LiteralStructType(pieces))


def _addresses(context: Any, builder: Any, signature: Any, args: Any, vector: Any) -> list[Any]:
    """Of the pieces of a vector at `array[row, column]`, the first three arguments."""
    array_type = signature.args[0]
    array = context.make_array(array_type)(context, builder, args[0])
    index = [context.cast(builder, args[i], signature.args[i], types.intp) for i in (1, 2)]
    pointer, addresses = cgutils.get_item_pointer(context, builder, array_type, array, index), []
    for piece in context.get_value_type(vector).elements:
        addresses.append(builder.bitcast(pointer, piece.as_pointer()))
        pointer = builder.gep(pointer, [_WORD(piece.count)])
    return addresses


def _pieces(context: Any, builder: Any, value: Any, given: Any, vector: _Vector) -> list[Any]:
    """Of `value` as a vector: a scalar goes into every lane."""
    if isinstance(given, _Vector):
        return cgutils.unpack_tuple(builder, value)
    scalar = context.cast(builder, value, given, vector.dtype)
    alone = builder.insert_element(ir.VectorType(scalar.type, 1)(None), scalar, _WORD(0))
    masks = (ir.VectorType(_WORD, lanes)(None) for lanes in vector.pieces)
    return [builder.shuffle_vector(alone, alone, mask) for mask in masks]


def _load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    addresses = _addresses(context, builder, signature, args, signature.return_type)
    return cgutils.pack_struct(builder, [builder.load(address, align=1) for address in addresses])


@intrinsic
def load(_: Any, array: Any, row: Any, column: Any) -> Any:
    """The vector that starts at `array[row, column]`. Nothing checks the bounds."""
    return _Vector(array.dtype)(array, row, column), _load


@intrinsic
def load_parts(_: Any, array: Any, row: Any, column: Any, parts: Any) -> Any:
    """`load`, of `PART_BYTES` for each item of the tuple `parts`, whose length is compiled in."""
    return _Vector(array.dtype, PART_BYTES * len(parts))(array, row, column, parts), _load


@intrinsic
def store(_: Any, array: Any, row: Any, column: Any, vector: Any) -> Any:
    """Write `vector` from `array[row, column]` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for i, address in enumerate(_addresses(context, builder, signature, args, vector)):
            builder.store(builder.extract_value(args[3], i), address, align=1)

    return types.void(array, row, column, vector), generate


def _within_row(
    context: Any, builder: Any, signature: Any, args: Any, plain: Any, masked: Any
) -> None:
    """Emit `plain(address)` for a part that ends within its row, and else `masked(name, address,
    mask)`. The name is the suffix of LLVM's masked operations."""
    kind = signature.args[0]
    vector = _Vector(kind.dtype, PART_BYTES)
    (address,), (lanes,) = _addresses(context, builder, signature, args, vector), vector.pieces
    width = builder.extract_value(context.make_array(kind)(context, builder, args[0]).shape, 1)
    left = builder.sub(width, context.cast(builder, args[2], signature.args[2], types.intp))
    with builder.if_else(builder.icmp_signed(">=", left, left.type(lanes))) as (whole, cut):
        with whole:
            plain(address)
        with cut:
            (limits,) = _pieces(context, builder, left, types.intp, _Vector(types.int32, 4 * lanes))
            mask = builder.icmp_signed("<", limits.type(list(range(lanes))), limits)
            letter = "f" if isinstance(kind.dtype, types.Float) else "i"
            masked(f"v{lanes}{letter}{kind.dtype.bitwidth}.p0", address, mask)


def _masked(builder: Any, name: str, result: Any, args: list[Any]) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


@intrinsic
def load_within(_: Any, array: Any, row: Any, column: Any) -> Any:
    """One part, with zeros past the end of the row. So the rows need no padding."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (piece,) = context.get_value_type(signature.return_type).elements
        slot = cgutils.alloca_once(builder, piece)

        def masked(name: str, address: Any, mask: Any) -> None:
            given = [address, _WORD(1), mask, piece(None)]
            builder.store(_masked(builder, f"llvm.masked.load.{name}", piece, given), slot)

        def plain(address: Any) -> None:
            builder.store(builder.load(address, align=1), slot)

        _within_row(context, builder, signature, args, plain, masked)
        return cgutils.pack_struct(builder, [builder.load(slot)])

    return _Vector(array.dtype, PART_BYTES)(array, row, column), generate


@intrinsic
def store_within(_: Any, array: Any, row: Any, column: Any, part: Any) -> Any:
    """One part, as far as the end of the row."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        value = builder.extract_value(args[3], 0)

        def masked(name: str, address: Any, mask: Any) -> None:
            given = [value, address, _WORD(1), mask]
            _masked(builder, f"llvm.masked.store.{name}", ir.VoidType(), given)

        def plain(address: Any) -> None:
            builder.store(value, address, align=1)

        _within_row(context, builder, signature, args, plain, masked)

    return types.void(array, row, column, part), generate


@intrinsic
def prefetch(_: Any, array: Any, row: Any, column: Any, like: Any) -> Any:
    """Ask for a vector as long as `like` to be brought into the cache."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        first = _addresses(context, builder, signature, args, like)[0]
        start = builder.bitcast(first, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [start.type, _WORD, _WORD, _WORD])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [start.type], kind)
        for offset in range(0, like.n_bytes, LINE_BYTES):
            # For reading, into the nearest cache, as data.
            builder.call(hint, [builder.gep(start, [_WORD(offset)]), *map(_WORD, (0, 3, 1))])

    return types.void(array, row, column, like), generate


@intrinsic
def zeros_for(_: Any, array: Any) -> Any:
    """A vector of zeros in the dtype of `array`, which may be a vector too."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_value_type(signature.return_type)(None)

    return (array if isinstance(array, _Vector) else _Vector(array.dtype))(array), generate


def _piecewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """The code of an operation on a vector, and on more vectors or scalars."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        given = zip(args, signature.args, strict=True)
        operands = [_pieces(context, builder, *pair, signature.args[0]) for pair in given]
        results = [emit(builder, *pieces) for pieces in zip(*operands, strict=True)]
        return cgutils.pack_struct(builder, results)

    return generate


def _lanewise(emit: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def operation(_: Any, vector: Any, other: Any) -> Any:
        return vector(vector, other), _piecewise(emit)

    return operation


def _define(symbol: Any, instruction: str) -> None:
    """An overload would do too, and would be compiled as a function for each pair of types."""

    @extending.type_callable(symbol)
    def _(_: Any) -> Any:
        return lambda a, b: a if isinstance(a, _Vector) else None

    emit = _piecewise(lambda ir, a, b: getattr(ir, instruction)(a, b, flags=["contract"]))
    for other in (_Vector, types.Number, types.Boolean):
        extending.lower_builtin(symbol, _Vector, other)(emit)


for _symbol in (operator.add, operator.iadd):
    _define(_symbol, "fadd")
for _symbol in (operator.sub, operator.isub):
    _define(_symbol, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")

at_least = _lanewise(lambda ir, a, b: ir.select(ir.fcmp_ordered("<", a, b), b, a))
at_most = _lanewise(lambda ir, a, b: ir.select(ir.fcmp_ordered(">", a, b), b, a))


def _picked(builder: Any, left: Any, right: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(left, right, ir.VectorType(_WORD, len(lanes))([*lanes]))


def _folded(builder: Any, value: Any, vector: _Vector) -> Any:
    """The sum of its parts."""
    width = PART_BYTES * 8 // vector.dtype.bitwidth
    parts = (
        _picked(builder, piece, piece, range(start, start + width))
        for piece in cgutils.unpack_tuple(builder, value)
        for start in range(0, piece.type.count, width)
    )
    return functools.reduce(builder.fadd, parts)


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = _folded(builder, args[0], vector)
        while (width := value.type.count // 2) > 0:
            halves = range(width), range(width, 2 * width)
            value = builder.fadd(*(_picked(builder, value, value, half) for half in halves))
        return builder.extract_element(value, _WORD(0))

    return vector.dtype(vector), generate


@intrinsic
def totals(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """`total` of each of four vectors, for little more than the cost of one."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def pair(left: Any, right: Any) -> Any:
            """Sums of neighbours, two from each in turn, as the CPU's own shuffles take them."""
            n = left.type.count
            evens = [at + k for at in range(0, n, 4) for k in (0, 2, n, n + 2)]
            odds = [lane + 1 for lane in evens]
            return builder.fadd(*(_picked(builder, left, right, lanes) for lanes in (evens, odds)))

        parts = [_folded(builder, value, a) for value in args]
        sums = pair(pair(*parts[:2]), pair(*parts[2:]))
        fours = (range(at, at + 4) for at in range(0, sums.type.count, 4))
        sums = functools.reduce(builder.fadd, (_picked(builder, sums, sums, f) for f in fours))
        return cgutils.pack_struct(builder, [sums])

    return _Vector(a.dtype, 4 * a.dtype.bitwidth // 8)(a, b, c, d), generate


@intrinsic
def load_like(_: Any, array: Any, row: Any, column: Any, like: Any) -> Any:
    """`load`, of a vector as long as `like`."""
    return like(array, row, column, like), _load


@intrinsic
def where(_: Any, flags: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen` in the lanes where `flags` is not zero."""

    def emit(builder: Any, flag: Any, *options: Any) -> Any:
        return builder.select(builder.fcmp_ordered("!=", flag, flag.type(None)), *options)

    return flags(flags, chosen, otherwise), _piecewise(emit)


def _transposed(builder: Any, square: list[Any]) -> list[Any]:
    """Each stage swaps the off-diagonal quarters of blocks twice as large as the last's."""
    n, square = len(square), square.copy()
    for half in (1 << bit for bit in range(n.bit_length() - 1)):
        upper = [n + lane - half if lane & half else lane for lane in range(n)]
        lower = [lane + half for lane in upper]
        for i in (i for i in range(n) if not i & half):
            pair = square[i], square[i + half]
            square[i], square[i + half] = (_picked(builder, *pair, at) for at in (upper, lower))
    return square


def _crossing(is_inward: bool) -> Any:
    @intrinsic
    def cross(
        _: Any, array: Any, rows: Any, at: Any, column: Any, panel: Any, row: Any, lane: Any
    ) -> Any:
        """Transpose a square of `PART_BYTES` a side between `array[rows[at:], column:]` and
        `panel[row:, lane:]`. Past the end of `rows`, its last one repeats."""
        given, part = (array, rows, at, column, panel, row, lane), _Vector(array.dtype, PART_BYTES)

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            def address(which: int, row: Any, column: int) -> Any:
                place = types.void(given[which], types.intp, given[column])
                index = args[which], row, args[column]
                return _addresses(context, builder, place, index, part)[0]

            listed = context.make_array(rows)(context, builder, args[1])
            first, top = (context.cast(builder, args[i], given[i], types.intp) for i in (2, 5))
            last = builder.sub(builder.extract_value(listed.shape, 0), first.type(1))
            outer, inner = [], []
            for i in map(first.type, range(part.pieces[0])):
                place = builder.add(first, i)
                place = builder.select(builder.icmp_signed("<", place, last), place, last)
                pointer = cgutils.get_item_pointer(context, builder, rows, listed, [place])
                own = context.cast(builder, builder.load(pointer), rows.dtype, types.intp)
                outer.append(address(0, own, 3))
                inner.append(address(4, builder.add(top, i), 6))
            sources, targets = (outer, inner) if is_inward else (inner, outer)
            square = _transposed(builder, [builder.load(source, align=1) for source in sources])
            for value, target in zip(square, targets, strict=True):
                builder.store(value, target, align=1)

        return types.void(*given), generate

    return cross


square_to_lanes, square_from_lanes = _crossing(True), _crossing(False)
