"""The lock about process-wide state, and attributes that are computed once."""

import multiprocessing
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytensor
import pytest

from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.threads import one_blas_thread, parallel_map
from bayesspec.runtime.turns import has_the_turn, one_at_a_time

PATIENCE = 120  # seconds, after which a deadlock fails the test instead of hanging it
BLOCKS = {
    "warnings": warnings.catch_warnings,
    "flags": lambda: pytensor.config.change_flags(cxx=""),
}


def through_the_package(function):
    return next(iter(list(parallel_map(lambda _: function(), [None]))))


@pytest.mark.parametrize("block", BLOCKS.values(), ids=BLOCKS)
def test_a_block_holds_the_lock_only_when_the_package_led_to_it(block):
    def inside_and_after():
        with pytest.raises(KeyError), block():
            inside = has_the_turn()
            raise KeyError
        return inside, has_the_turn()

    assert through_the_package(inside_and_after) == (True, False)
    assert inside_and_after() == (False, False)


def test_the_holder_of_the_lock_waits_for_no_worker():
    with one_at_a_time():
        workers = list(parallel_map(lambda _: threading.get_ident(), range(3)))
    assert workers == [threading.get_ident()] * 3


def use_the_locks():
    with one_at_a_time(), one_blas_thread():
        pass


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_a_child_forked_while_another_thread_holds_the_lock_can_take_it():
    held = threading.Event()

    def hold():
        with one_at_a_time():
            held.set()
            threading.Event().wait(0.3)

    child = multiprocessing.get_context("fork").Process(target=use_the_locks, daemon=True)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(hold)
        held.wait()
        child.start()
    child.join(PATIENCE)
    assert child.exitcode == 0


class Slow:
    def __init__(self, meeting):
        self.meeting = meeting

    @cached_property
    def value(self):
        self.meeting.wait(PATIENCE)
        return object()


def test_cached_values_are_computed_side_by_side_and_then_agreed_on():
    meeting = threading.Barrier(3)
    shared, other = Slow(meeting), Slow(meeting)
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda slow: slow.value, [shared, shared, other]))
    assert found[0] is found[1] is shared.value
    assert found[2] is other.value is not shared.value
