"""What the thread pool needs and Numba lacks: atomic operations, locks and function pointers.

Addresses are plain integers. The threads and locks are CPython's own, which work without its
global lock, and on every system.
"""

from collections.abc import Callable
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


def address_of(function: Callable[..., Any], n_words: int) -> Any:
    """An intrinsic that takes a tuple of `function`'s last arguments, and returns two addresses.

    The first is for `call`, with the first `n_words` arguments and then the second address. That
    one holds the tuple, until the kernel that asked for it returns.
    """
    compiled: Any = function

    @intrinsic
    def addresses(_: Any, rest: Any) -> Any:
        kinds = (*[types.int64] * n_words, *map(types.unliteral, rest))
        compiled.compile(kinds)

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            module, own = builder.module, compiled.overloads[kinds]
            kind = ir.FunctionType(ir.VoidType(), [_WORD] * (n_words + bool(rest)))
            entry = ir.Function(module, kind, module.get_unique_name("entry"))
            entry.linkage, inside = "internal", ir.IRBuilder(entry.append_basic_block())
            values = list(entry.args[:n_words])
            if rest:
                held = inside.inttoptr(entry.args[-1], args[0].type.as_pointer())
                values += cgutils.unpack_tuple(inside, inside.load(held))
            context.add_linking_libs([own.library])
            callee = context.declare_function(module, own.fndesc)
            context.call_conv.call_function(inside, callee, own.fndesc.restype, kinds, values)
            inside.ret_void()
            pointers = entry, cgutils.alloca_once_value(builder, args[0])
            return cgutils.pack_array(builder, [builder.ptrtoint(p, _WORD) for p in pointers])

        return types.UniTuple(types.int64, 2)(rest), generate

    return addresses
