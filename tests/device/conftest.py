import pytest


@pytest.fixture
def torch():
    torch = pytest.importorskip("torch")
    torch.set_num_threads(1)  # Its threads spin, and pytest's other workers need the cores.
    return torch


@pytest.fixture
def gpu(torch):
    if not torch.cuda.is_available():
        pytest.skip("needs a GPU")
    return "cuda"


@pytest.fixture(params=["cpu:0", "cuda"])
def device(request, torch):
    """PyTorch's CPU device runs all the device's code but the Triton kernels."""
    return request.getfixturevalue("gpu") if request.param == "cuda" else request.param
