"""An error is one line on standard error, with its cause and its remedy."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from pfs.cli.output import silence
from pfs.cli.progress import clear_line
from pfs.core.errors import PFSError
from pfs.core.names import printable, to_text

# By the error's code, for messages that bring no remedy of their own after a semicolon.
_REMEDIES = {
    "ENOENT": "check the path with `pfs ls`",
    "ENOTDIR": "check the path with `pfs ls -l`",
    "EEXIST": "choose another name, or remove it first",
    "ENOTEMPTY": "empty it first, or remove it with `pfs rm -r`",
    "ENOSPC": "delete files or add a data server (see `pfs df`)",
    "EROFS": "use the configuration of a client that may write",
    "DAMAGED": "run `pfs fsck`",
    "MISSING": "run `pfs fsck`",
}
_ARE_THEY_RUNNING = "check that the servers are running (`pfs up` starts a local cluster)"


class Reported(Exception):
    """The command has failed, and has already said why."""


def explain(error: OSError) -> str:
    cause = error.strerror or str(error) or type(error).__name__
    if not isinstance(error, PFSError):
        cause = cause[:1].lower() + cause[1:]
    elif error.code in ("ETIMEDOUT", "UNREACHABLE") and "`pfs" not in cause:
        cause += f"; {_ARE_THEY_RUNNING}"
    elif error.code in _REMEDIES and ";" not in cause:
        cause += f"; {_REMEDIES[error.code]}"
    if isinstance(error.filename, str | bytes | os.PathLike):
        return f"{os.fsdecode(error.filename)}: {cause}"
    return cause


@contextmanager
def naming(remote: bytes, local: bytes | None = None) -> Iterator[None]:
    """An error from the block names the file in the cluster, or the local one if that failed."""
    try:
        yield
    except PFSError as error:
        raise error.about(to_text(remote)) from None
    except OSError as error:
        error.filename = local or error.filename
        raise


def complain(message: str) -> None:
    clear_line()
    try:
        print(f"pfs: {printable(message)}", file=sys.stderr, flush=True)
    except BrokenPipeError:
        silence(sys.stderr)  # If raised, it would end the command as a success.


class Failures:
    """For commands that carry on after an error, as `rm` does, and fail at their end."""

    def __init__(self) -> None:
        self.count = 0

    def add(self, error: OSError) -> None:
        if isinstance(error, BrokenPipeError | TimeoutError):
            raise error
        self.count += 1
        complain(explain(error))

    def __enter__(self) -> None:
        """Report an `OSError` from the block, unless what follows would meet it too."""

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        if isinstance(error, OSError):
            self.add(error)
        return isinstance(error, OSError)

    def check(self) -> None:
        if self.count:
            raise Reported
