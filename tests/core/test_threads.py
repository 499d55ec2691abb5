import threading

import numpy as np
import pytest

from cfgeo._core.threads import Pool


@pytest.mark.parametrize("count", [0, 1, 9, 10, 11, 31, 1000])
def test_blocks_cover_the_rows_once_whatever_the_threads(count):
    with Pool(1) as one, Pool(3) as three:
        blocks = one.blocks(lambda rows: rows, count, 10)
        assert blocks == three.blocks(lambda rows: rows, count, 10)
    assert [i for rows in blocks for i in range(count)[rows]] == list(range(count))
    assert all(0 < rows.stop - rows.start <= 10 for rows in blocks)


@pytest.mark.parametrize("culprit", [0, 1])
def test_an_error_on_either_thread_reaches_the_caller(culprit):
    both = threading.Barrier(2, timeout=30)

    def work(piece):
        both.wait()
        if piece == culprit:
            raise KeyError(piece)
        return np.ones(1)

    with pytest.raises(KeyError), Pool(2) as pool:
        pool.map(work, [0, 1])
