"""One line on standard error that is drawn again and again, if that is a terminal."""

import os
import sys
import time
from typing import Self

from pfs.core.names import printable
from pfs.core.wording import size_text

_FIRST_SECONDS = 0.5
_EVERY_SECONDS = 0.1
_ERASE = "\r\x1b[K"

_drawn = False


def draw_line(text: str) -> None:
    global _drawn
    if sys.stderr.isatty() and os.environ.get("TERM") != "dumb":
        columns = os.get_terminal_size(sys.stderr.fileno()).columns or 80
        # Wrapping is off meanwhile, since wide characters take two columns.
        sys.stderr.write(f"{_ERASE}\x1b[?7l{printable(text)[: columns - 1]}\x1b[?7h")
        sys.stderr.flush()
        _drawn = True


def clear_line() -> None:
    global _drawn
    if _drawn:
        _drawn = False
        sys.stderr.write(_ERASE)
        sys.stderr.flush()


class Progress:
    """Short work shows nothing. As a context manager, it wipes its line at the end."""

    def __init__(self, label: str, total_bytes: int | None = None) -> None:
        self.label = label
        self.total_bytes = total_bytes
        self.bytes = 0
        self.files = 0
        self._started = time.monotonic()
        self._due = self._started + _FIRST_SECONDS

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        clear_line()

    def advance(self, byte_count: int = 0, files: int = 0) -> None:
        self.bytes += byte_count
        self.files += files
        if self._is_due():
            draw_line(f"{self.label}: {', '.join(self._figures())}")

    def show(self, text: str) -> None:
        """In place of the figures."""
        if self._is_due():
            draw_line(f"{self.label}: {text}")

    def _is_due(self) -> bool:
        now = time.monotonic()
        if now < self._due:
            return False
        self._due = now + _EVERY_SECONDS
        return True

    def _figures(self) -> list[str]:
        figures = [f"{self.files:,} files"] if self.files > 1 or not self.bytes else []
        if self.bytes:
            done = size_text(self.bytes)
            if self.total_bytes:
                share = min(1, self.bytes / self.total_bytes)
                done += f" of {size_text(self.total_bytes)} ({share:.0%})"
            figures += [done, f"{size_text(self.bytes / (time.monotonic() - self._started))}/s"]
        return figures
