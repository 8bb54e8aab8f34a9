"""Shards on a device of PyTorch's, such as a GPU.

The loop and the step on the components stay on the coordinator. A device supplies a pass's products
and solves its codes. Only the workers import the other modules here, and with them PyTorch.
"""

import re
from typing import Any


def device_name(device: Any) -> str | None:
    """PyTorch's name for it, or `None` for our own CPU kernels."""
    if isinstance(device, str) and device == "cpu":
        return None
    if not re.fullmatch(r"(cpu|cuda)(:\d+)?", str(device)):
        raise ValueError(
            f"device must be 'cpu', 'cuda', one GPU such as 'cuda:1', or 'cpu:0' for PyTorch's "
            f"CPU device, not {device!r}"
        )
    return str(device)
