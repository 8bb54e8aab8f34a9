import numpy as np
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from spring_dist._io.files.joining import rearranged


@given(st.integers(0, 99), st.sampled_from([1, 63, 64, 65, 4097, 9000]), st.booleans())
def test_moved_columns_are_those_of_the_dense_matrix_and_stay_sorted(seed, width, is_shuffled):
    rng = np.random.default_rng(seed)
    A = rng.poisson(rng.random((5, 1)) ** 4, (5, width)).astype(np.float32)
    columns = rng.permutation(width) if is_shuffled else np.arange(width)
    columns[rng.random(width) < 0.2] = -1
    found, expected = rearranged(scipy.sparse.csr_array(A), columns), rearranged(A, columns)
    np.testing.assert_array_equal(found.toarray(), expected)
    np.testing.assert_array_equal(found.indices, expected.nonzero()[1])
