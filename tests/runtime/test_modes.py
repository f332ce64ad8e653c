import pytest
from threadpoolctl import ThreadpoolController

from torchfpk.runtime.modes import torch_modes


def test_blas_has_one_thread_until_the_last_solve_ends():
    with torch_modes():  # loads the libraries
        pools = ThreadpoolController().select(threading_layer="pthreads")
    if not len(pools):
        pytest.skip("this BLAS has no pool of its own")

    def sizes():
        return {pool["num_threads"] for pool in pools.info()}

    with pools.limit(limits=2):
        with torch_modes():
            with torch_modes():
                assert sizes() == {1}
            assert sizes() == {1}
        assert sizes() == {2}
