"""Refusing a photograph that is too large for the memory, before any of it is decoded."""

import math

from .._backends.cpus import allowed_memory

# Measured: the solver's arrays, and the copies of each channel on the way in and out.
_BYTES_PER_PIXEL, _BYTES_PER_SAMPLE = 54, 17


def check_memory(height: int, width: int, n_channels: int) -> None:
    per_pixel = _BYTES_PER_PIXEL + n_channels * _BYTES_PER_SAMPLE
    needed, allowed = height * width * per_pixel, allowed_memory()
    if needed > allowed:
        # Half is left for the interpreter and its libraries.
        side = math.isqrt(allowed // 2 // per_pixel)
        raise MemoryError(
            f"deblurring a {height:,} × {width:,} picture needs about {needed / 1e9:,.1f} GB, and "
            f"this process may use {allowed / 1e9:,.1f} GB. Crop or shrink it to about "
            f"{side:,} × {side:,} pixels, or run it with more memory"
        )
