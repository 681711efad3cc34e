import threading

import pytest

from jaxlattice.numerics.threads import on_threads


def test_work_runs_at_once_and_comes_back_in_order():
    second_has_ended = threading.Event()

    def work(number):
        if number == 0:
            return second_has_ended.wait(60)
        second_has_ended.set()
        return number

    assert list(on_threads(work, range(9), 2)) == [True, *range(1, 9)]


def test_an_error_reaches_the_caller_and_stops_the_rest():
    items = iter(range(1000))
    with pytest.raises(ZeroDivisionError):
        list(on_threads(lambda number: 1 / number, items, 2))
    assert next(items) < 10
