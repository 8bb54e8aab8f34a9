"""What the thread pool needs and Numba lacks: atomic operations, locks and function pointers.

Addresses are plain integers. The threads and locks are CPython's own, which work without its
global lock, and on every system.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils

from .simd import intrinsic

_WORD = ir.IntType(64)

_external: Any = types.ExternalFunction
allocate_lock = _external("PyThread_allocate_lock", types.intp())
acquire_lock = _external("PyThread_acquire_lock", types.intc(types.intp, types.intc))
release_lock = _external("PyThread_release_lock", types.void(types.intp))
free_lock = _external("PyThread_free_lock", types.void(types.intp))
start_thread = _external("PyThread_start_new_thread", types.long_(types.intp, types.intp))


def _atomic(operation: str) -> Any:
    @intrinsic
    def change(_: Any, address: Any, value: Any) -> Any:
        """Returns the word that was at `address` before."""

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            word = builder.inttoptr(args[0], _WORD.as_pointer())
            return builder.atomic_rmw(operation, word, args[1], "seq_cst")

        return types.int64(types.int64, types.int64), generate

    return change


exchange, fetch_add = _atomic("xchg"), _atomic("add")


@intrinsic
def peek(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(builder.inttoptr(args[0], _WORD.as_pointer()), "seq_cst", 8)

    return types.int64(types.int64), generate


@intrinsic
def pause(_: Any) -> Any:
    """For a loop that waits. On x86 it leaves the core to its other hardware thread."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        if binding.get_process_triple().startswith("x86"):
            kind = ir.FunctionType(ir.VoidType(), [])
            hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse2.pause")
            builder.call(hint, [])

    return types.void(), generate


@intrinsic
def call(_: Any, function: Any, words: Any) -> Any:
    """Call the function at that address with a tuple of integers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [_WORD] * len(words))
        pointer = builder.inttoptr(args[0], kind.as_pointer())
        builder.call(pointer, cgutils.unpack_tuple(builder, args[1]))

    return types.void(types.int64, types.UniTuple(types.int64, len(words))), generate


@intrinsic
def carved(_: Any, room: Any, seat: Any, at: Any, shape: Any) -> Any:
    """The array of that shape which begins at `room[seat, at]`. Reshaping a slice would do too, and
    takes far longer to compile."""
    kind = types.Array(room.dtype, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = context.make_array(room)(context, builder, args[0])
        first = cgutils.get_item_pointer(context, builder, room, whole, args[1:3])
        lengths, strides = cgutils.unpack_tuple(builder, args[3]), [whole.itemsize]
        for length in lengths[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        array = context.make_array(kind)(context, builder)
        context.populate_array(
            array, data=first, shape=lengths, strides=strides, itemsize=whole.itemsize, meminfo=None
        )
        return array._getvalue()

    return kind(room, types.intp, types.intp, types.UniTuple(types.intp, len(shape))), generate


def _entry(context: Any, builder: Any, callee: Any, n_words: int, values_of: Any) -> Any:
    """The address of a new function for `call`, which hands `values_of(builder, words)` on."""
    module = builder.module
    kind = ir.FunctionType(ir.VoidType(), [_WORD] * n_words)
    entry = ir.Function(module, kind, module.get_unique_name("entry"))
    entry.linkage, inside = "internal", ir.IRBuilder(entry.append_basic_block())
    kinds, values = values_of(inside, list(entry.args))
    context.call_conv.call_function(inside, callee, types.none, kinds, values)
    inside.ret_void()
    return builder.ptrtoint(entry, _WORD)


def address_of(function: Any, n_words: int) -> Any:
    """An intrinsic that gives the address for `call` of a function of that many integers."""

    @intrinsic
    def address(_: Any) -> Any:
        function.compile(kinds := (types.int64,) * n_words)

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            context.add_linking_libs([function.overloads[kinds].library])
            callee = context.declare_function(builder.module, function.overloads[kinds].fndesc)
            return _entry(context, builder, callee, n_words, lambda _, words: (kinds, words))

        return types.int64(), generate

    return address


@intrinsic
def addresses_of_self(_: Any, rest: Any) -> Any:
    """For a kernel that takes five integers and then `rest`: its address, and that of `rest`.

    `call` runs it with the last three integers and the second address, until it has returned.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def values_of(inside: Any, words: list[Any]) -> Any:
            held = inside.load(inside.inttoptr(words[3], args[0].type.as_pointer()))
            values = [_WORD(0), _WORD(0), *words[:3], *cgutils.unpack_tuple(inside, held)]
            return (*[types.int64] * 5, *rest), values

        held = builder.ptrtoint(cgutils.alloca_once_value(builder, args[0]), _WORD)
        entry = _entry(context, builder, builder.function, 4, values_of)
        return cgutils.pack_array(builder, [entry, held])

    return types.UniTuple(types.int64, 2)(rest), generate
