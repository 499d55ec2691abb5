import sys
import threading

import numpy as np
import pytest

from cfgeo._core import threads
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


def test_a_piece_may_use_the_pool():
    with Pool(2) as pool:
        assert pool.map(lambda count: sum(pool.map(abs, range(-count, 0))), [10, 100, 3]) == [55, 5050, 6]


@pytest.mark.skipif(sys.platform != "linux", reason="threads spin only there")
@pytest.mark.parametrize("name", ["rest", "wait"])
def test_spinning_ends_by_itself(name):
    from cfgeo._core import spinning

    never_raised = np.zeros(1, np.int64)
    arguments = (np.zeros(1, np.int64), never_raised, 1) if name == "rest" else (never_raised,)
    waiter = threading.Thread(target=getattr(spinning, name), args=arguments, daemon=True)
    waiter.start()
    waiter.join(300)
    assert not waiter.is_alive()


@pytest.mark.skipif(sys.platform != "linux", reason="threads spin only there")
@pytest.mark.parametrize(
    ("quotas", "running", "spins"),
    [([], "1", True), ([2.0], "7", True), ([1.5], "1", False), ([], "8", False), ([], "", False)],
)
def test_threads_spin_only_on_whole_and_idle_cores(quotas, running, spins, monkeypatch, tmp_path):
    (tmp_path / "load").write_text(f"0.1 0.1 0.1 {running}/300 99")
    monkeypatch.setattr(threads, "_LOAD", tmp_path / "load")
    monkeypatch.setattr(threads.os, "sched_getaffinity", lambda process: range(8))
    monkeypatch.setattr(threads.os, "cpu_count", lambda: 8)
    monkeypatch.setattr(threads, "processor_quotas", quotas.copy)
    both = threading.Barrier(2, timeout=30)
    with Pool(2) as pool:
        assert pool._may_spin == spins
        assert [sorted(pool.map(lambda piece: both.wait(), [0, 1])) for _ in range(20)] == [[0, 1]] * 20
