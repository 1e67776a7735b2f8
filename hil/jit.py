"""Numba set-up: cached kernels, and typed records for their preallocated state."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast, get_args, get_type_hints

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable
from numpy.typing import NDArray

from hil.jit_cache import KernelCache

Array = NDArray[np.float64]
Ints = NDArray[np.int64]
F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")
R = TypeVar("R", bound="Record")


def kernel(function: F, *, nogil: bool = False) -> F:
    """Compile a function that Python calls in the tick, through `bind`, and cache it on disk."""
    dispatcher = numba.njit(error_model="numpy", nogil=nogil)(function)
    dispatcher._cache = KernelCache(function)
    return cast(F, dispatcher)


def long_kernel(function: F) -> F:
    """A kernel for beside the loop. Other threads run meanwhile, such as the supervisor's."""
    return kernel(function, nogil=True)


def jitable(function: F) -> F:
    """Mark a function that is compiled into kernels, and is plain Python everywhere else."""
    return cast(F, register_jitable(error_model="numpy", no_cpython_wrapper=True)(function))


def on_first_compile(notify: Callable[[], None]) -> None:
    """Call `notify` once, if a kernel is ever missing from the cache."""
    pending = [notify]

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _event: object) -> None:
            while pending:
                pending.pop()()

        def on_end(self, _event: object) -> None:
            pass

    event.register("numba:compile", Listener())


class Record:
    """The layout of a block of memory that kernels change in place; make one with `new`.

    A field is a float, an int, another record, or `Annotated[Array or Ints, *shape]`. Reading
    a field from Python takes microseconds, so the tick keeps views of the arrays that it needs.
    """


@functools.cache
def layout(kind: type) -> np.dtype[Any]:
    """The NumPy type of a record, or of one of its scalar fields."""
    if not issubclass(kind, Record):
        return np.dtype({float: "f8", int: "i8"}[kind])
    fields: list[tuple[Any, ...]] = []
    for name, hint in get_type_hints(kind, include_extras=True).items():
        if get_args(hint):
            element, *shape = get_args(hint)
            fields.append((name, "i8" if element == Ints else "f8", tuple(shape)))
        else:
            fields.append((name, layout(hint)))
    return np.dtype((np.record, np.dtype(fields, align=True)))


def new(kind: type[R], memory: Any = None) -> R:
    """A record of zeros, or one laid over existing `memory`."""
    dtype = layout(cast(type, kind))
    block = np.zeros(1, dtype) if memory is None else np.frombuffer(memory, dtype, count=1)
    return cast(R, block[0])


def box(record: Record) -> Any:
    """The record's memory as an array of one."""
    return cast(Any, record).base.reshape(1)


_COMPILED: dict[object, Callable[..., Any]] = {}


def bind(function: Callable[..., T], *fixed: Record | NDArray[Any]) -> Callable[..., T]:
    """Compile a kernel now and fix its leading arguments; the rest are floats.

    A record reaches the kernel as a sequence of one. Passed that way and with its type checked
    here, once, a call costs a tenth of what Numba's own dispatch of a record does.
    """
    dispatcher = cast(Any, function)
    arrays = [item if isinstance(item, np.ndarray) else box(item) for item in fixed]
    if numba.config.DISABLE_JIT:
        return functools.partial(function, *arrays)
    key = function, *((array.dtype, array.ndim, array.flags.num) for array in arrays)
    if key not in _COMPILED:  # Numba takes milliseconds to type a large record and look it up
        floats = dispatcher.py_func.__code__.co_argcount - len(arrays)
        _COMPILED[key] = dispatcher.compile((*map(numba.typeof, arrays), *[numba.float64] * floats))
    return functools.partial(_COMPILED[key], *arrays)


def cells(array: NDArray[Any]) -> memoryview[Any]:
    """A flat view of an array whose items Python reads and writes several times faster."""
    return array.reshape(-1).data


def cell(record: Record, name: str) -> memoryview[Any]:
    """The same for a scalar field, which is the view's only item."""
    return cells(box(record)[name])
