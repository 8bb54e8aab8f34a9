import pytest


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def gpu(torch):
    if not torch.cuda.is_available():
        pytest.skip("needs a GPU")
    return "cuda"


@pytest.fixture(params=["cpu:0", "cuda"])
def device(request, torch):
    """PyTorch's CPU device runs all the device's code but the Triton kernels."""
    return request.getfixturevalue("gpu") if request.param == "cuda" else request.param
