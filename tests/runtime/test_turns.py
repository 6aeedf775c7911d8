"""Public calls take turns, and attributes are computed once."""

import inspect
import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import bayesspec as bs
from bayesspec.runtime.executors import offload, offloading_map, using
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.threads import one_blas_thread, parallel_map
from bayesspec.runtime.turns import in_turn, process_lock

PATIENCE = 120  # seconds, after which a deadlock fails the test instead of hanging it


@in_turn
def is_held(_=None):
    with one_blas_thread():
        return process_lock("turn").locked()


def test_every_public_function_and_method_takes_its_turn():
    public = [getattr(bs, name) for name in bs.__all__]
    classes = [thing for thing in public if hasattr(thing, "map") or hasattr(thing, "summary")]
    members = [m for c in classes for name, m in inspect.getmembers(c) if name[0] != "_"]
    calls = [getattr(thing, "fget", thing) for thing in (*public, *members)]
    calls = list(filter(inspect.isfunction, calls))
    assert len(calls) > 150 and not [f for f in calls if f.__code__ is not is_held.__code__]


def test_a_call_waits_for_another_and_an_error_ends_a_turn():
    began, done = threading.Event(), threading.Event()

    @in_turn
    def first():
        began.set()
        done.wait(PATIENCE)
        raise KeyError

    with ThreadPoolExecutor(2) as pool:
        pool.submit(first)
        began.wait()
        second = pool.submit(is_held)
        with pytest.raises(TimeoutError):
            second.result(0.2)
        done.set()
        assert second.result(PATIENCE)
    assert not process_lock("turn").locked()


def test_workers_share_their_callers_turn():
    assert in_turn(lambda: list(parallel_map(is_held, range(3), workers=2)))() == [True] * 3


def test_a_call_does_not_hold_up_the_executor_that_it_waits_for():
    @in_turn
    def call(pool):
        queued = pool.submit(is_held)
        with using(pool):
            found = list(offloading_map(lambda k: offload(is_held, k), range(3), "Work"))
        return [*found, queued.result(PATIENCE), process_lock("turn").locked()]

    with ThreadPoolExecutor(1) as pool:
        assert call(pool) == [True] * 5


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_a_child_forked_while_the_locks_are_held_can_take_them():
    child = multiprocessing.get_context("fork").Process(target=is_held, daemon=True)
    with process_lock("turn"), process_lock("blas"):
        child.start()
    child.join(PATIENCE)
    assert child.exitcode == 0


@pytest.mark.parametrize(("cause", "seen"), [(KeyboardInterrupt,) * 2, (KeyError, SystemError)])
def test_an_interrupt_that_numba_wraps_is_an_interrupt(cause, seen):
    @in_turn
    def call():
        inner = SystemError("_numba_unpickle returned a result with an exception set")
        inner.__cause__ = cause()
        raise SystemError("CPUDispatcher returned a result with an exception set") from inner

    with pytest.raises(seen):
        call()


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
