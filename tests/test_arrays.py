import numpy as np
from scipy import sparse

from convalloc._arrays import scale_columns


def test_sorting_a_derived_matrix_leaves_its_parent_intact():
    unsorted = sparse.csr_array(([1.0, 2.0, 3.0], [2, 1, 0], [0, 3]), shape=(1, 3))
    derived = scale_columns(unsorted, np.array([10.0, 10.0, 10.0]))
    derived.sort_indices()
    assert unsorted.toarray().tolist() == [[3, 2, 1]]
    assert derived.toarray().tolist() == [[30, 20, 10]]
