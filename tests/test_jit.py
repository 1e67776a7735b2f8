from typing import Annotated

import numpy as np
import pytest

from hil.jit import Array, Ints, Record, bind, box, cells, jitable, kernel, layout, new


class Inner(Record):
    count: int
    totals: Annotated[Array, 2, 3]


class Outer(Record):
    gain: float
    inner: Inner
    marks: Annotated[Ints, 2]


@jitable
def ratio(top, bottom):
    return top / bottom


@kernel
def accumulate(outers, weights, value):
    outers[0].inner.count += 1
    outers[0].inner.totals[1, 2] += weights[0] * value
    return ratio(outers[0].gain, value)


def test_a_new_record_is_zeros_of_the_declared_types():
    outer = new(Outer)
    assert box(outer).tobytes() == bytes(8 * 10)
    assert (outer.marks.dtype, outer.inner.totals.dtype) == (np.int64, np.float64)
    assert outer.inner.totals.shape == (2, 3)


def test_records_laid_over_the_same_memory_share_it():
    memory = bytearray(layout(Outer).itemsize)
    new(Outer, memory).inner.count = 7
    assert new(Outer, memory).inner.count == 7


def test_too_little_memory_is_refused():
    with pytest.raises(ValueError, match="smaller"):
        new(Outer, bytearray(8))


def test_a_bound_kernel_changes_its_record_in_place():
    outer, weights = new(Outer), np.array([2.0])
    call = bind(accumulate, outer, weights)
    outer.gain, weights[0] = 6.0, 10.0
    assert call(3.0) == 2.0
    assert (outer.inner.count, outer.inner.totals[1, 2]) == (1, 30.0)


def test_division_by_zero_is_infinite_in_a_kernel_and_an_error_in_python():
    outer = new(Outer)
    outer.gain = 1.0
    assert bind(accumulate, outer, np.ones(1))(0.0) == np.inf
    with pytest.raises(ZeroDivisionError):
        ratio(1.0, 0.0)


def test_cells_are_a_view():
    outer = new(Outer)
    cells(outer.inner.totals)[5] = 4.0
    assert outer.inner.totals[1, 2] == 4.0
