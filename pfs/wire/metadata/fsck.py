"""Checking the whole file system, a page at a time."""

from typing import Literal

from attrs import frozen

from pfs.core.numbers import Natural
from pfs.wire.messages import ADMINS, Request
from pfs.wire.metadata.table import METADATA


@frozen
class Cursor:
    part: Literal["names", "links", "contents", "disks"] = "names"
    number: Natural = 0
    """A directory, a file or a data server."""
    name: bytes = b""
    page: Natural = 0


@frozen
class Finding:
    kind: str
    text: str
    file: int = 0
    path: bytes = b""
    """Empty if the file has none."""
    repaired: bool = False


@frozen
class Checked:
    findings: tuple[Finding, ...]
    next: Cursor | None
    files: int = 0
    checked_bytes: int = 0


@METADATA.request(ADMINS)
@frozen
class Check(Request[Checked]):
    """Start with an empty cursor, and go on with `next` until there is none."""

    cursor: Cursor
    repair: bool = False
    quick: bool = False
    """Read only the first block of each copy."""
