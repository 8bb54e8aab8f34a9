"""Logarithms and powers for kernels. In float32 they are polynomials, which run in SIMD."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from .._losses import log, power
from .jit import inner
from .simd import intrinsic

_OPTIONS: Any = {"error_model": "numpy", "forceinline": True, "_nrt": False}
_OPTIONS["fastmath"] = {"contract"}
_ONE, _HALF, _LOG_2, _LOG2_E = np.array([1, 0.5, np.log(2), 1 / np.log(2)], np.float32)
_ROOT_OF_HALF = np.float32(0.5**0.5).view(np.int32)
_MANTISSA_BITS, _BIAS = np.int32(23), np.int32(127)
_LEAST_EXPONENT, _MOST_EXPONENT = np.float32(-126), np.float32(127)
_ARTANH = tuple(np.float32(2 / n) for n in (9, 7, 5, 3, 1))
_EXP = tuple(np.float32(1 / n) for n in (5040, 720, 120, 24, 6, 2, 1, 1))


@intrinsic
def _reinterpreted(_: Any, number: Any) -> Any:
    """A float32's bits as an int32, or the reverse."""
    other = types.int32 if number == types.float32 else types.float32

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(other))

    return other(number), generate


@inner
def _log(x: Any) -> Any:
    """`x = 2ⁿ·f`, with f near 1, and `log f = 2·artanh((f − 1)/(f + 1))`."""
    bits = _reinterpreted(x)
    n = np.int32(np.int32(bits - _ROOT_OF_HALF) >> _MANTISSA_BITS)
    f = _reinterpreted(np.int32(bits - np.int32(n << _MANTISSA_BITS)))
    s, (a, b, c, d, e) = (f - _ONE) / (f + _ONE), _ARTANH
    t = s * s
    return np.float32(n) * _LOG_2 + s * (e + t * (d + t * (c + t * (b + t * a))))


@inner
def _power(x: Any, exponent: Any) -> Any:
    """`2ⁿ·exp(r)`, with r near 0. It stops at the ends of float32's range."""
    y = np.float32(exponent) * _LOG2_E * _log(x)
    y = _LEAST_EXPONENT if y < _LEAST_EXPONENT else _MOST_EXPONENT if y > _MOST_EXPONENT else y
    n = np.int32(np.floor(y + _HALF))
    r, (a, b, c, d, e, f, g, h) = (y - np.float32(n)) * _LOG_2, _EXP
    series = h + r * (g + r * (f + r * (e + r * (d + r * (c + r * (b + r * a))))))
    scale = _reinterpreted(np.int32(np.int32(n + _BIAS) << _MANTISSA_BITS))
    return series * scale if x > 0 else x


@overload(log, _OPTIONS, strict=False)
def _compiled_log(x: Any) -> Any:
    return (lambda x: _log(x)) if x == types.float32 else (lambda x: np.log(x))


@overload(power, _OPTIONS, strict=False)
def _compiled_power(x: Any, exponent: Any) -> Any:
    if x == types.float32:
        return lambda x, exponent: _power(x, exponent)
    return lambda x, exponent: x**exponent


def compiled_method(name: str) -> Any:
    """A function that runs that method of a `Loss` inside a kernel."""

    def method(loss: Any, *numbers: float) -> float:
        return getattr(loss, name)(*numbers)

    overload(method, _OPTIONS, strict=False)(lambda loss, *_: getattr(loss.instance_class, name))
    return method


value, negative_part, positive_part, curvature = map(
    compiled_method, ("value", "negative_part", "positive_part", "curvature")
)
