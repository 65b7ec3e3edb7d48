"""How `pfs pin` reaches the process that owns the offline directory: by files in `requests/`.

A request is `TICKET.asked`, becomes `TICKET.taken`, and is answered in `TICKET.answered`.
Every call blocks.
"""

import os
import time
from contextlib import suppress
from pathlib import Path
from uuid import uuid4

from attrs import frozen
from msgspec import DecodeError

from pfs.client.offline.directory import Directory
from pfs.client.offline.records import decode, encode
from pfs.core.errors import Damaged, TimedOut, from_code
from pfs.core.names import printable

_POLL_SECONDS = 0.02


@frozen
class Request:
    pin: bool
    path: bytes


@frozen
class Answer:
    code: str = ""
    message: str = ""
    filename: str | None = None


class Mailbox:
    def __init__(self, directory: Directory) -> None:
        self._directory = directory
        self._folder = directory.path / "requests"

    def ask(self, request: Request, seconds: float) -> bool:
        """False if there is no owner. Once it has taken the request, it may take its time."""
        ticket = self._folder / uuid4().hex
        asked, answered = ticket.with_suffix(".asked"), ticket.with_suffix(".answered")
        owner, deadline = self._directory.owner(), time.monotonic() + seconds
        if owner is None:
            return False
        self._folder.mkdir(0o700, exist_ok=True)
        try:
            _write(asked, encode(request))
            while not answered.exists():
                if self._directory.owner() != owner:
                    return False
                if time.monotonic() > deadline and asked.exists():
                    raise TimedOut(
                        f"process {owner} owns the offline directory, but does not answer"
                    )
                time.sleep(_POLL_SECONDS)
            answer = decode(answered.read_bytes(), Answer)
        finally:
            for path in (asked, answered, ticket.with_suffix(".taken")):
                path.unlink(missing_ok=True)
        if answer.code:
            raise from_code(answer.code, answer.message).about(answer.filename)
        return True

    def collect(self) -> list[tuple[str, Request]]:
        found = []
        with suppress(OSError):
            for path in sorted(self._folder.glob("*.asked")):
                with suppress(Damaged, DecodeError):
                    taken = path.rename(path.with_suffix(".taken"))
                    found.append((path.stem, decode(taken.read_bytes(), Request)))
        return found

    def answer(self, ticket: str, answer: Answer) -> None:
        safe = Answer(
            answer.code, printable(answer.message), answer.filename and printable(answer.filename)
        )
        with suppress(OSError):
            (self._folder / f"{ticket}.taken").unlink()
            _write(self._folder / f"{ticket}.answered", encode(safe))


def _write(path: Path, data: bytes) -> None:
    draft = path.with_suffix(".draft")
    draft.write_bytes(data)
    os.replace(draft, path)
