"""Writing configuration and keys: durably, all or nothing, and never over another file."""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from attrs import frozen

from pfs.core.errors import Denied, Exists, PFSError
from pfs.core.names import printable


@frozen
class NewFile:
    path: Path
    content: bytes
    private: bool = False


def create_all(files: Sequence[NewFile]) -> None:
    refuse_existing(file.path for file in files)
    made: list[Path] = []
    try:
        for file in files:
            file.path.parent.mkdir(parents=True, exist_ok=True)
            _create(file, made)
        for folder in {folder for path in made for folder in (path.parent, path.parent.parent)}:
            _sync_folder(folder)
    except BaseException as error:
        for path in made:
            path.unlink(missing_ok=True)
        if isinstance(error, OSError):
            raise _cannot_write(error, file.path) from None
        raise


def refuse_existing(paths: Iterable[Path]) -> None:
    for path in paths:
        if os.path.lexists(path):
            raise Exists(
                printable(f"{path} already exists and is never overwritten; use another directory")
            )


def replace(path: Path, content: bytes) -> None:
    temporary = path.with_name(f".{path.name}.{os.urandom(4).hex()}")
    try:
        _create(NewFile(temporary, content), [])
        temporary.replace(path)
        _sync_folder(path.parent)
    except OSError as error:
        with suppress(OSError):
            temporary.unlink()
        raise _cannot_write(error, path) from None


def _create(file: NewFile, made: list[Path]) -> None:
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
    with open(os.open(file.path, flags, 0o600 if file.private else 0o644), "wb") as stream:
        made.append(file.path)
        stream.write(file.content)
        stream.flush()
        os.fsync(stream.fileno())


def _sync_folder(folder: Path) -> None:
    with suppress(PermissionError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _cannot_write(error: OSError, path: Path) -> PFSError:
    kind = Denied if isinstance(error, PermissionError) else PFSError
    return kind(printable(f"cannot write {path}: {error.strerror}; use another directory"))
