"""Paths within the synced folder: bytes, relative, and empty for the folder itself."""

from collections.abc import Container, Iterator

TOP = b""
STATE_NAME = b".pfs"


def join(folder: bytes, name: bytes) -> bytes:
    return folder + b"/" + name if folder else name


def split(path: bytes) -> tuple[bytes, bytes]:
    folder, _, name = path.rpartition(b"/")
    return folder, name


def parent(path: bytes) -> bytes:
    return path.rpartition(b"/")[0]


def depth(path: bytes) -> int:
    return path.count(b"/") + 1 if path else 0


def ancestors(path: bytes) -> Iterator[bytes]:
    """From the parent up to the top."""
    while path:
        path = path.rpartition(b"/")[0]
        yield path


def enclosing(path: bytes, among: Container[bytes]) -> bytes | None:
    """The path itself or its nearest ancestor, if one of them is `among` these."""
    while path not in among:
        if not path:
            return None
        path = path.rpartition(b"/")[0]
    return path
