"""The public edge: arguments checked, time bounded, and errors that name the path."""

import math
import operator
from collections.abc import Coroutine
from contextlib import suppress
from numbers import Real
from typing import Any, TypeVar

from twisted.internet.defer import Deferred, fail
from twisted.python.failure import Failure

from pfs.client.volume import Bytes, Volume, timed
from pfs.core import limits
from pfs.core.errors import Invalid, PFSError
from pfs.core.names import PathLike, to_bytes, to_text
from pfs.runtime.task import Running
from pfs.wire.metadata.names import Layout

T = TypeVar("T")
Buffer = bytes | bytearray | memoryview


def call(
    volume: Volume,
    work: Coroutine[Any, Any, T],
    path: PathLike | None,
    timeout: float | None,
    stepwise: bool = False,
) -> Deferred[T]:
    """`stepwise` work bounds each of its steps, so by default it may take as long as it needs."""
    if timeout is not None and not _is_seconds(timeout):
        work.close()
        return fail(_bad_timeout(timeout))
    unbounded = stepwise and timeout is None
    result = Running(work) if unbounded else timed(volume, work, timeout)
    return result if path is None else result.addErrback(_name_path, path)


def check_timeout(timeout: float | None) -> None:
    if timeout is not None and not _is_seconds(timeout):
        raise _bad_timeout(timeout)


def _is_seconds(timeout: object) -> bool:
    try:
        return isinstance(timeout, Real) and not math.isnan(timeout)
    except OverflowError:
        return False


def _bad_timeout(timeout: object) -> Invalid:
    return Invalid(f"timeout must be a number of seconds, not {_shown(timeout)}")


def _shown(value: object) -> str:
    """Python refuses to print a very long number."""
    if isinstance(value, int) and value.bit_length() > 128:
        return f"a number of {value.bit_length()} bits"
    return repr(value)


def _name_path(failure: Failure, path: PathLike) -> Failure:
    error = failure.value
    if isinstance(error, PFSError) and error.filename is None:
        with suppress(Invalid):
            return Failure(error.about(to_text(to_bytes(path))))
    return failure


def stable_bytes(data: Buffer) -> Bytes:
    """The caller may reuse its buffer as soon as the call returns its Deferred."""
    return data if isinstance(data, bytes) else memoryview(data).tobytes()


def whole_number(value: int, name: str, least: int, most: int) -> int:
    number = operator.index(value)
    if not least <= number <= most:
        raise Invalid(f"{name} must be from {least} to {most}, not {_shown(number)}")
    return number


def layout(stripe_width: int | None, copies: int | None) -> Layout:
    return Layout(
        None if stripe_width is None else whole_number(stripe_width, "stripe_width", 1, 1 << 31),
        None if copies is None else whole_number(copies, "copies", 1, limits.COPIES),
    )
