"""Every error, with its errno and the code that names it on the wire.

Codes are names, not numbers, because errno values differ between systems.
"""

import errno as errnos
from typing import ClassVar, Self

_BY_CODE: dict[str, type["PFSError"]] = {}


class PFSError(OSError):
    """A failed operation. `strerror` is a sentence for the user."""

    code: ClassVar[str] = "EIO"
    number: ClassVar[int] = errnos.EIO

    def __init_subclass__(cls, code: str, number: int | None = None) -> None:
        cls.code = code
        cls.number = getattr(errnos, code) if number is None else number
        _BY_CODE[code] = cls

    def __init__(self, message: str, filename: str | None = None) -> None:
        super().__init__(self.number, message)
        self.message = message
        if filename is not None:
            self.filename = filename

    def __reduce__(self) -> tuple[type[Self], tuple[str, str | None]]:
        return type(self), (self.message, self.filename)

    def about(self, filename: str | None) -> Self:
        """A fresh copy that names a file, unless this one already does."""
        return type(self)(self.message, self.filename or filename)


def from_code(code: str, message: str) -> PFSError:
    """The error that a peer sent. A code from a newer version becomes a plain EIO."""
    return _BY_CODE.get(code, PFSError)(message)


# fmt: off
class NotFound(PFSError, FileNotFoundError, code="ENOENT"): ...
class Exists(PFSError, FileExistsError, code="EEXIST"): ...
class NotADirectory(PFSError, NotADirectoryError, code="ENOTDIR"): ...
class IsADirectory(PFSError, IsADirectoryError, code="EISDIR"): ...
class NotEmpty(PFSError, code="ENOTEMPTY"): ...
class NameTooLong(PFSError, code="ENAMETOOLONG"): ...
class TooManyLinks(PFSError, code="EMLINK"): ...
class LinkLoop(PFSError, code="ELOOP"): ...
class Invalid(PFSError, ValueError, code="EINVAL"): ...
class Denied(PFSError, PermissionError, code="EACCES"): ...
class NotPermitted(PFSError, PermissionError, code="EPERM"): ...
class ReadOnly(PFSError, PermissionError, code="EROFS"): ...
class BadHandle(PFSError, code="EBADF"): ...
class Busy(PFSError, code="EBUSY"): ...
class WouldBlock(PFSError, BlockingIOError, code="EAGAIN"): ...
class NoLocks(PFSError, code="ENOLCK"): ...
class NoSpace(PFSError, code="ENOSPC"): ...
class TooLarge(PFSError, code="EFBIG"): ...
class NoAttribute(PFSError, code="ENODATA"): ...
class OutOfRange(PFSError, code="ERANGE"): ...
class Unsupported(PFSError, code="EOPNOTSUPP"): ...
class TimedOut(PFSError, TimeoutError, code="ETIMEDOUT"): ...
class Cancelled(PFSError, code="ECANCELED"): ...
# fmt: on


class Gone(PFSError, FileNotFoundError, code="ESTALE"):
    """No file has this id any more."""


class ProtocolError(PFSError, code="EPROTO"):
    """The peer sent something that this protocol does not allow."""


class Refused(PFSError, PermissionError, code="REFUSED", number=errnos.EACCES):
    """Trying again cannot help: wrong cluster, version or certificate."""


class Unreachable(PFSError, ConnectionError, code="UNREACHABLE", number=errnos.EHOSTUNREACH):
    """No answer came, so a request that was sent may or may not have taken effect."""


class NotCached(PFSError, ConnectionError, code="NOT_CACHED", number=errnos.ENETDOWN):
    """The client is offline, and the answer is not in its offline directory."""


class Owned(Busy, code="OWNED", number=errnos.EBUSY):
    """Another process owns the offline directory."""


class NotServing(PFSError, code="NOT_SERVING", number=errnos.EAGAIN):
    """The server did nothing, because it is starting, standing by or without a lease."""


class SessionEnded(PFSError, code="SESSION_ENDED", number=errnos.EIO):
    """The session was evicted, and the data servers refuse it."""


class VersionChanged(PFSError, code="VERSION_CHANGED", number=errnos.ESTALE):
    """A conditional change met another version than the one it named."""


class Outdated(PFSError, code="OUTDATED", number=errnos.EIO):
    """The request carries an older generation or recipe epoch than the slot."""


class Behind(PFSError, code="BEHIND", number=errnos.EAGAIN):
    """Try again: the slot has yet to apply a trim, or the file has yet to be settled."""


class Damaged(PFSError, code="DAMAGED", number=errnos.EIO):
    """A block does not match its checksum."""


class Missing(PFSError, code="MISSING", number=errnos.EIO):
    """A whole slot, or the disk that held it, is gone or unreadable."""


class CursorExpired(PFSError, code="CURSOR_EXPIRED", number=errnos.ESTALE):
    """The change feed no longer reaches back to this cursor."""
