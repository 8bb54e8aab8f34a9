"""Checking the tags of a MATLAB 5 file. SciPy trusts them, and a wrong one can crash it."""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import IO

from .messages import Refusal, check_fits

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX = 1 << 11
_DEEPEST = 100

_Element = tuple[int, memoryview]


def check_tags(stream: IO[bytes]) -> None:
    header = stream.read(_HEADER_BYTES)
    if 0 in header[:4]:  # Version 4, which SciPy reads in Python.
        return
    _require(header[-2:] in (b"IM", b"MI"), "it lacks MATLAB's header")
    order = "<" if header[-2:] == b"IM" else ">"
    while tag := stream.read(8):
        kind, size = struct.unpack(order + "2I", tag)
        check_fits(size, "one of its variables")
        content = stream.read(size)
        if kind == _COMPRESSED:
            inflater = zlib.decompressobj()
            kind, size = struct.unpack(order + "2I", inflater.decompress(content, 8))
            check_fits(size, "one of its variables")
            content = inflater.decompress(inflater.unconsumed_tail, size + 1)
        _require(kind == _MATRIX and size > 0, "a variable is not an array")
        _check_array(memoryview(content), order, _DEEPEST)


def _check_array(content: memoryview, order: str, depth: int) -> None:
    """It must hold just the elements that its class and size make SciPy look for."""
    _require(depth > 0, "its arrays are nested without end")
    (_, flags), *elements = _elements(content, order)
    _require(len(flags) == 8 and len(elements) >= 2, "an array lacks its header")
    word = struct.unpack_from(order + "I", flags)[0]
    array_class, n_parts = word & 0xFF, 2 if word & _COMPLEX else 1
    plain = [data for kind, data in elements if kind in _PLAIN_TYPES]
    arrays = [data for kind, data in elements[len(plain) :] if kind == _MATRIX]
    _require(len(plain) + len(arrays) == len(elements), "an element is of no known type")
    n_plain = {_CELL: 2, _STRUCT: 4, _OBJECT: 5, _CHAR: 3, _FUNCTION: 2, _OPAQUE: 3}
    n_plain[_SPARSE] = 4 + n_parts
    _require(len(plain) == n_plain.get(array_class, 2 + n_parts), "an array lacks its values")
    n_arrays = int(array_class in (_FUNCTION, _OPAQUE))
    if array_class != _OPAQUE:
        shape = struct.unpack(f"{order}{len(plain[0]) // 4}i", plain[0])
        _require(len(shape) > 0 and min(shape) >= 0, "an array has an impossible size")
        if array_class <= _CHAR:  # SciPy makes room for these before it reads them.
            check_fits(8 * math.prod(shape), "one of its arrays")
        if array_class == _CELL:
            n_arrays = math.prod(shape)
        elif array_class in (_STRUCT, _OBJECT):
            name_length = struct.unpack(order + "i", plain[-2])[0]
            _require(name_length > 0 or not plain[-1], "a structure's fields have no names")
            n_arrays = math.prod(shape) * (len(plain[-1]) // max(name_length, 1))
    _require(len(arrays) == n_arrays, "an array does not hold as many others as it declares")
    for array in filter(len, arrays):
        _check_array(array, order, depth - 1)


def _elements(content: memoryview, order: str) -> Iterator[_Element]:
    while content:
        kind, size = struct.unpack_from(order + "2I", content)
        start, length = 8, 8 + size + -size % 8
        if kind >> 16:  # A small element shares its tag's eight bytes.
            kind, size, start, length = kind & 0xFFFF, kind >> 16, 4, 8
        _require(start + size <= min(length, len(content)), "an element runs past its array")
        yield kind, content[start : start + size]
        content = content[length:]


def _require(is_sound: bool, fault: str) -> None:
    if not is_sound:
        raise Refusal(f"it is cut off or damaged: {fault}")
