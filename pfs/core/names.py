"""Names and paths. They are bytes, kept exactly, and become text only at the edges."""

import os
import time

from pfs.core import limits
from pfs.core.errors import Invalid, NameTooLong

PathLike = str | bytes | os.PathLike[str] | os.PathLike[bytes]


def to_bytes(path: PathLike) -> bytes:
    """UTF-8 with surrogate escapes, whatever the locale, so that all machines agree."""
    raw = os.fspath(path)
    try:
        return raw if isinstance(raw, bytes) else raw.encode("utf-8", "surrogateescape")
    except UnicodeEncodeError:
        raise Invalid(f"{raw!r} holds a surrogate that stands for no byte") from None


def to_text(name: bytes) -> str:
    return name.decode("utf-8", "surrogateescape")


def printable(name: str | bytes) -> str:
    """The name with every character escaped that could break a line or drive a terminal."""
    text = to_text(name) if isinstance(name, bytes) else name
    return text if text.isprintable() else "".join(map(_escaped, text))


def _escaped(character: str) -> str:
    if character.isprintable():
        return character
    if "\udc80" <= character <= "\udcff":
        return f"\\x{ord(character) - 0xDC00:02x}"
    return character.encode("unicode_escape").decode("ascii")


def check_name(name: bytes) -> None:
    if len(name) > limits.NAME_BYTES:
        raise NameTooLong(f"a name may have {limits.NAME_BYTES} bytes, and this has {len(name)}")
    if name in (b"", b".", b"..") or b"/" in name or b"\0" in name:
        raise Invalid(f"'{printable(name)}' cannot be the name of a file")


def split_path(path: bytes) -> list[bytes]:
    """The names from the root down. `..` is left in, since links decide what it means."""
    if len(path) > limits.PATH_BYTES:
        raise NameTooLong(f"a path may have {limits.PATH_BYTES} bytes, and this has {len(path)}")
    if b"\0" in path:
        raise Invalid("a path cannot hold a NUL byte")
    return [name for name in path.split(b"/") if name not in (b"", b".")]


def is_within(path: bytes, folder: bytes) -> bool:
    """Whether `path` is `folder` or lies below it. Both are absolute and normal."""
    return path == folder or path.startswith(folder.rstrip(b"/") + b"/")


def conflict_name(original: bytes, client: str, wall_ns: int, attempt: int = 1) -> bytes:
    """`report.txt` gives `report.conflict-CLIENT-20261220T101500Z.txt`, then `...Z-2.txt`."""
    stem, extension = os.path.splitext(original)
    if len(extension) > 32:
        stem, extension = original, b""
    who = _shortened(to_bytes(printable(client)).replace(b"/", b"_"), 64)
    when = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(wall_ns // 10**9)).encode()
    number = b"-%d" % attempt if attempt > 1 else b""
    tail = b".conflict-" + who + b"-" + when + number + extension
    return _shortened(stem, limits.NAME_BYTES - len(tail)) + tail


def _shortened(name: bytes, length: int) -> bytes:
    """At most `length` bytes, cut between characters."""
    text = to_text(name[: length + 3])
    while len(to_bytes(text)) > length:
        text = text[:-1]
    return to_bytes(text)
