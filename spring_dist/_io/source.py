"""Where rows come from. A source is a light description that is sent to a worker to be read."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.sparse

from .._backends.team import spread
from .._extras import require
from .._kernels.scan import is_canonical
from .._paths import AnyPath
from .._types import Array
from .labels import FILE, MISSING, Grid, Groups, Parts

_ENTRIES_PER_ROW = 50  # Solving a row's code costs about as much as this many of its entries.
_LENGTHS_AT_ONCE = 1 << 18


class Source(ABC):
    shape: tuple[int, int]
    dtype: np.dtype[Any]

    n_stored: int | None = None
    """The number of stored entries if the matrix is sparse. An estimate will do."""

    engine: Any = None
    """The backend that the data already lies on."""

    fills_in_place = False
    """Whether a dense read of any length takes little more memory than its result."""

    is_in_memory = False
    row_names: list[str] | None = None
    column_names: list[str] | None = None
    image_shape: tuple[int, ...] | None = None
    notes: Sequence[str] = ()
    """What a reader found or assumed, in sentences for the user."""

    parts: Parts | None = None
    """Where it is a collection, the part that each row came from."""
    grid: Grid | None = None
    """Where it is a cube, how its rows are laid out."""
    find_obs: Callable[[str | None], Any] | None = None
    """Gives AnnData's `obs` as a frame with numbered rows: that column if it has it, or all."""

    @abstractmethod
    def read(self, start: int, stop: int) -> Any:
        """Those rows, as a NumPy array or a SciPy sparse one, in any numeric dtype."""

    def row_index(self) -> Any:
        """A pandas index of the rows: their names, after their files, or a cube's coordinates."""
        pandas, names = require("pandas", "io"), self.row_names
        if self.parts is None:
            return (
                self.grid.row_index() if self.grid else pandas.Index(names or range(self.shape[0]))
            )
        numbers = np.concatenate([np.arange(length) for length in np.diff(self.parts.bounds)])
        levels = self.obs_column(FILE), numbers if names is None else names
        return pandas.MultiIndex.from_arrays(levels, names=[FILE, "sample"])

    def obs(self) -> Any:
        """A pandas frame with the rows' names, AnnData's annotations and a collection's "file"."""
        pandas, n_rows = require("pandas", "io"), self.shape[0]
        obs = self.find_obs(None) if self.find_obs else pandas.DataFrame(index=range(n_rows))
        if self.parts is not None:
            obs = obs.rename(columns={FILE: f"original_{FILE}"})
            obs[FILE] = self.obs_column(FILE)
        return obs if self.row_names is None else obs.set_axis(self.row_names)

    def obs_column(self, name: str) -> Any:
        """One column of `obs`, as a series with numbered rows. No names are read for it."""
        pandas = require("pandas", "io")
        if name == FILE and self.parts is not None:
            names, of_rows = self.groups(FILE)
            return pandas.Series(pandas.Categorical.from_codes(of_rows, names), name=FILE)
        if self.find_obs and name in (found := self.find_obs(name)):
            return found[name]
        known = [
            *[FILE] * (self.parts is not None),
            *(self.find_obs(None) if self.find_obs else ()),
        ]
        choice = f"choose from {', '.join(map(repr, known))}" if known else "only AnnData has any"
        raise ValueError(f"the rows have no annotation {name!r}: {choice}")

    def groups(self, key: str) -> Groups:
        """The rows by "file", or by a column of `obs`. Its missing values are a group too."""
        if key == FILE and self.parts is not None:
            return Groups(self.parts.names, self.parts.of_rows(0, self.shape[0]))
        of_rows, values = self.obs_column(key).factorize(sort=True)
        names = [*map(str, values), *[MISSING] * bool((of_rows < 0).any())]
        return Groups(names, of_rows % len(names))

    def part(self, start: int, stop: int) -> "Source":
        """The source of one shard."""
        return _Range(self, start, stop)

    @property
    def origin(self) -> AnyPath | None:
        """The file, folder or pattern that its rows are read from."""
        return None

    def files(self) -> list[AnyPath]:
        """The files that several reads may each take some rows from. A Zarr store is a folder."""
        return []

    def row_lengths(self, start: int, stop: int) -> Iterator[Array]:
        """The stored entries in each of those sparse rows, for a run of rows at a time.

        Where only reading the rows would tell, each is given an equal share.
        """
        return equal_lengths(self.n_stored or 0, self.shape[0], start, stop)

    def bounds(self, weights: Sequence[int]) -> list[int]:
        """Where to cut it into shards whose work is in these proportions."""
        n_rows = self.shape[0]
        if self.n_stored is None or len(weights) == 1:
            return cut_rows(n_rows, weights)
        wanted = cut_rows(self.n_stored + _ENTRIES_PER_ROW * n_rows, weights)[1:-1]
        cuts, done = np.ones(len(wanted), int), 0
        for lengths in self.row_lengths(0, n_rows):
            work = done + np.cumsum(lengths + _ENTRIES_PER_ROW, dtype=np.int64)
            cuts, done = cuts + np.searchsorted(work, wanted), work[-1]
        return _none_empty(np.r_[0, cuts, n_rows])

    def assemble(self, cluster: Any, function: Callable[..., Array], *arguments: Any) -> Any:
        """The rows that `function` gives on each shard, in an array that suits the data."""
        parts = cluster.map(function, *arguments)
        if len(parts) == 1:
            return np.require(parts[0], None, "W")
        # By several threads, since the first touch of new memory can take as long as a pass.
        whole = np.empty((sum(map(len, parts)), *parts[0].shape[1:]), np.result_type(*parts))
        places = np.split(whole, np.cumsum([len(part) for part in parts[:-1]]))
        spread(lambda pair: np.copyto(*pair), list(zip(places, parts, strict=True)))
        return whole

    def location(self, start: int, stop: int) -> str | None:
        """The `Worker.location` that holds most of those rows."""
        return None


class _Range(Source):
    def __init__(self, whole: Source, start: int, stop: int) -> None:
        self._whole, self._start = whole, start
        self.shape, self.dtype = (stop - start, whole.shape[1]), whole.dtype
        if whole.n_stored is not None:
            self.n_stored = whole.n_stored * (stop - start) // whole.shape[0]

    def read(self, start: int, stop: int) -> Any:
        return self._whole.read(self._start + start, self._start + stop)

    def row_lengths(self, start: int, stop: int) -> Iterator[Array]:
        return self._whole.row_lengths(self._start + start, self._start + stop)


class InMemory(Source):
    """A matrix that the caller holds. Its parts are views."""

    is_in_memory = True

    def __init__(self, matrix: Any) -> None:
        is_csr = scipy.sparse.issparse(matrix) and matrix.format == "csr"
        self._given = matrix if is_csr else canonical(matrix)
        self.shape, self.dtype = self._given.shape, self._given.dtype
        check_layout(self.shape, self.dtype)
        self.n_stored = self._given.nnz if scipy.sparse.issparse(self._given) else None

    @cached_property
    def matrix(self) -> Any:
        """A CSR matrix is checked only now, when a fit has threads to share that."""
        self._given = canonical(self._given)
        if self.n_stored is not None:
            self.n_stored = self._given.nnz
        return self._given

    def read(self, start: int, stop: int) -> Any:
        if self.n_stored is None:
            return self.matrix[start:stop]
        indptr = self.matrix.indptr[start : stop + 1]
        span = slice(indptr[0], indptr[-1])
        arrays = indptr - indptr[0], self.matrix.indices[span], self.matrix.data[span]
        return csr_view(*arrays, self.shape[1])

    def part(self, start: int, stop: int) -> Source:
        return InMemory(self.read(start, stop))

    def row_lengths(self, start: int, stop: int) -> Iterator[Array]:
        return pointed_lengths(self.matrix.indptr, start, stop)


def pointed_lengths(indptr: Any, start: int, stop: int) -> Iterator[Array]:
    """`Source.row_lengths` from the row pointers of CSR, which may lie in a file."""
    for first in range(start, stop, _LENGTHS_AT_ONCE):
        yield np.diff(indptr[first : min(first + _LENGTHS_AT_ONCE, stop) + 1].astype(np.int64))


def equal_lengths(n_stored: int, n_rows: int, start: int, stop: int) -> Iterator[Array]:
    """`Source.row_lengths` where that many rows share the entries equally."""
    for first in range(start, stop, _LENGTHS_AT_ONCE):
        rows = np.arange(first, min(first + _LENGTHS_AT_ONCE, stop) + 1)
        yield np.diff((rows * (n_stored / n_rows)).round().astype(np.int64))


def cut_rows(n_rows: int, weights: Sequence[int]) -> list[int]:
    ends = list(accumulate(weights, initial=0))
    return _none_empty(np.array([n_rows * end // ends[-1] for end in ends]))


def _none_empty(cuts: Array) -> list[int]:
    steps = np.arange(len(cuts))
    return (np.maximum.accumulate(np.clip(cuts - steps, 0, cuts[-1] - steps[-1])) + steps).tolist()


def csr_view(indptr: Array, indices: Array, data: Array, n_columns: int) -> Any:
    """Arrays that are known to be canonical as a CSR matrix. SciPy's constructor would copy."""
    view = scipy.sparse.csr_array((len(indptr) - 1, n_columns))
    view.indptr, view.indices, view.data = indptr, indices, data
    view.has_canonical_format = view.is_checked = True
    return view


def canonical(matrix: Any) -> Any:
    """`matrix` as a numeric array, or as CSR with sorted, distinct columns that lie in range."""
    if getattr(matrix, "is_checked", False):
        return matrix
    if not scipy.sparse.issparse(matrix):
        return _numeric(matrix)
    check_layout(matrix.shape, matrix.dtype)
    # The flag that SciPy caches is not to be trusted, since the arrays can be edited.
    is_sorted = matrix.format in ("csr", "csc") and _has_sorted_indices(matrix)
    csr = matrix.tocsr()
    if not (is_sorted and len(csr.indices) == len(csr.data) == csr.indptr[-1]):
        csr = scipy.sparse.csr_array((csr.data, csr.indices, csr.indptr), csr.shape, copy=True)
        csr.sum_duplicates()
    return csr_view(csr.indptr, csr.indices, csr.data, csr.shape[1])


def _has_sorted_indices(matrix: Any) -> bool:
    """It raises where the kernels, and SciPy's own, would read outside their arrays."""
    n_inner = matrix.shape[matrix.format == "csr"]
    indptr, indices = matrix.indptr, matrix.indices[: matrix.indptr[-1]]
    if indptr[0] == 0 and indptr[-1] == len(indices) and (np.diff(indptr) >= 0).all():
        if is_canonical(indptr, indices, n_inner):
            return True
        if indices.min() >= 0 and indices.max() < n_inner:
            return False
    raise ValueError("the sparse matrix is damaged: its indices do not fit its shape")


def _numeric(matrix: Any) -> Array:
    if np.ma.is_masked(matrix):
        matrix = matrix.astype(float_dtype(matrix.dtype)).filled(np.nan)
    array = np.asarray(matrix)
    if array.dtype.kind == "O" and array.ndim == 2:
        array = array.astype(np.float64)
    check_layout(array.shape, array.dtype)
    return array


def check_layout(shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    # scikit-learn's checks, and so users' own, look for the capitalised phrases.
    if dtype.kind == "c":
        raise ValueError("Complex data not supported")
    if len(shape) != 2:
        advice = (
            "Say which axis holds the features, as in spring_dist.open_matrix(cube, features=-1)"
            if len(shape) > 2
            else "Reshape your data with .reshape(1, -1) for one sample, or (-1, 1) for one feature"
        )
        raise ValueError(
            f"the data must be a matrix with one sample in each row, not {len(shape)}-D with "
            f"shape {shape}. {advice}"
        )
    if dtype.kind not in "biuf":
        raise ValueError(f"the data must hold numbers, not {dtype}")


def float_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """float32 for all that it holds exactly, such as 8- and 16-bit integers; otherwise float64."""
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)
