"""NumPy's thread count is lowered during small work, and comes back afterwards."""

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pyomo_ddr.blas import one_blas_thread


def counts():
    return [library.get_num_threads() for library in one_blas_thread._libraries]


def test_the_last_to_leave_restores_the_threads_even_after_an_error():
    if not any(library["user_api"] == "blas" for library in threadpool_info()):
        pytest.skip("this NumPy's threads cannot be set")
    with threadpool_limits(2, "blas"):
        with pytest.raises(KeyError), one_blas_thread:
            with one_blas_thread:
                assert set(counts()) == {1}
            assert set(counts()) == {1}
            raise KeyError
        assert set(counts()) == {2}
