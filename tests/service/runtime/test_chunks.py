import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from beamscore import Estimator
from beamscore.method.parts import each, slices
from beamscore.runtime import chunks
from beamscore.runtime.cores import usable_cores
from tests import grids


def side_by_side(work, count, threads=2):
    with chunks.shared_out(threads):
        return each(work, slices(count, 1))


def test_a_caller_does_not_wait_for_helpers_that_are_busy():
    threads = max(usable_cores(), 2)
    all_busy, release = threading.Barrier(threads + 1, timeout=30), threading.Event()

    def block(_):
        all_busy.wait()
        return release.wait(30)

    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(side_by_side, block, threads, threads)
        all_busy.wait()
        assert side_by_side(lambda part: part.start, 5) == [0, 1, 2, 3, 4]
        release.set()
        assert all(other.result())


@pytest.mark.parametrize("in_helper", [False, True])
def test_a_failure_in_either_thread_is_raised_once_both_have_stopped(in_helper):
    caller, both, running = threading.get_ident(), threading.Barrier(2, timeout=30), set()

    def work(part):
        running.add(part.start)
        both.wait()
        if (threading.get_ident() != caller) == in_helper:
            raise KeyError
        running.remove(part.start)

    with pytest.raises(KeyError):
        side_by_side(work, 2)
    assert len(running) == 1


def test_small_grids_in_two_patterns_are_the_same_on_two_cores(rng):
    pilots = np.stack([grids.dmrs(1, 24, (s,), 2) for s in rng.permutation([0] * 33 + [1] * 15)])
    h = np.stack([grids.channel(rng, 1, (1, 2, 24), *grids.paths(rng)) for _ in pilots])
    y = grids.receive(rng, h, pilots[:, None], 0.1)
    one, two = (Estimator(threads=n).estimate_grid(y, pilots, 0.1) for n in (1, 2))
    np.testing.assert_allclose(two.h, one.h, atol=1e-3)
    np.testing.assert_array_equal(two.k_hat, one.k_hat)
