"""A device's sums and solvers, against plain NumPy and our own CPU kernels."""

import os

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

from spring_dist._kernels.coordinate_descent import Accuracy, Separable, coordinate_descent


def near(tensor, expected, tolerance):
    error = np.linalg.norm(tensor.cpu().numpy() - expected)
    return error <= tolerance * np.linalg.norm(expected)


@pytest.fixture
def on(torch, device, monkeypatch):
    """With TRITON_INTERPRET=1, Triton runs its kernels on the CPU."""
    if os.getenv("TRITON_INTERPRET"):
        for module in "rows", "solvers":
            monkeypatch.setattr(f"spring_dist._device.{module}.has_kernels", lambda _: True)
    return lambda array: torch.tensor(array, device=device)


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize(
    ("rank", "dtype"), [(1, "float32"), (30, "float32"), (49, "float64"), (130, "float32")]
)
def test_a_tile_sums_as_numpy_does(on, is_sparse, rank, dtype):
    from spring_dist._device.rows import sparse_tile
    from spring_dist._device.tiles import Csr, DenseTile

    rng = np.random.default_rng(rank)
    whole = rng.poisson(rng.random((9, 1)), (9, 150)).astype(dtype) * (np.arange(9) != 3)[:, None]
    csr, rows = scipy.sparse.csr_array(whole), np.array([0, 3, 4, 8])
    tile = DenseTile(on(whole))
    if is_sparse:
        tile = sparse_tile(Csr(on(csr.indptr), on(csr.indices), on(csr.data), 150))
    tile, a = tile.subset(on(rows)), whole[rows].astype(float)
    x, w, left = (rng.random(shape).astype(dtype) for shape in [(150, rank), (4, rank), (4, 40)])
    m, tolerance = w.astype(float) @ x.T, 1e-5 if dtype == "float32" else 1e-12

    assert near(tile.times(on(x)), a @ x, tolerance)
    assert near(tile.negative_part(on(w), on(x)), a / m @ x, tolerance)
    values, negative, hessians = tile.divergences(on(w), on(x), with_hessians=True)
    assert near(values, (scipy.special.xlogy(a, a / m) - a).sum(axis=1), tolerance)
    assert near(negative, a / m @ x, tolerance)
    assert near(hessians, np.einsum("ij,jk,jl->ikl", a / m**2, x, x), 300 * tolerance)

    tile.add_transposed(on(left), total := on(np.ones((150, 40))))
    assert near(total, 1 + a.T @ left, tolerance)
    tile.add_ratios(on(w), on(x), on(left), total := on(np.zeros((150, 40))))
    assert near(total, (a / m).T @ left, tolerance)
    tile.add_ratios(on(w), on(x), on(left), total := on(np.zeros((150, 40))), as_curvatures=True)
    curvatures = (a / m).clip(0.5, 1e4) / m * (a > 0 if is_sparse else 1)
    assert near(total, curvatures.T @ left, tolerance)


@pytest.mark.parametrize("rank", [1, 7, 20])
def test_coordinate_descent_takes_the_steps_of_the_cpu_kernel(on, rank):
    from spring_dist._device import solvers

    rng = np.random.default_rng(rank)
    x = rng.random((60, rank)) ** 3
    gram, targets, start = x.T @ x, rng.normal(1, 1, (6, 60)) @ x, rng.random((6, rank))
    accuracy, found = Accuracy(7, 1e-5), on(start)
    is_unfinished = solvers.coordinate_descent(on(gram[None]), on(targets), found, accuracy)
    expected = coordinate_descent(gram, targets, start, Separable(lower=0.0).table(rank), accuracy)
    assert near(found, start, 1e-10)
    assert is_unfinished.tolist() == expected.tolist()


@pytest.mark.parametrize("kind", ["nearly parallel", "repeated", "empty"])
def test_the_active_set_is_exact_whatever_the_conditioning(on, kind):
    from spring_dist._device.solvers import solve_exactly

    rng = np.random.default_rng(0)
    x = rng.random((40, 1)) + 1e-3 * rng.random((40, 8))
    x[:, 2] = {"repeated": x[:, 5], "empty": 0}.get(kind, x[:, 2])
    x *= np.geomspace(1e-3, 1e3, 8)
    rows = rng.random((30, 8)) / np.geomspace(1e-3, 1e3, 8) @ x.T + rng.normal(0, 3e-3, (30, 40))
    codes = on(rng.random((30, 8)) * (rng.random((30, 8)) < 0.5))
    solve_exactly(on((x.T @ x)[None]), on(rows @ x), codes, on(np.arange(30)))
    errors = np.linalg.norm(rows - codes.cpu().numpy() @ x.T, axis=1)
    assert codes.min() >= 0
    np.testing.assert_allclose(errors, [scipy.optimize.nnls(x, row)[1] for row in rows], rtol=1e-6)
