"""Events from the local disk. They only say where to look."""

import errno
import os
import threading
from collections.abc import Callable

from watchdog import events
from watchdog.observers import Observer

from pfs.core.names import printable
from pfs.sync.agenda import MOST_PATHS, Why
from pfs.sync.model import Halt
from pfs.sync.paths import STATE_NAME, TOP

_WANTED: list[type[events.FileSystemEvent]] = [
    *(events.FileCreatedEvent, events.FileModifiedEvent, events.FileAttribEvent),
    *(events.FileClosedEvent, events.FileMovedEvent, events.FileDeletedEvent),
    *(events.DirCreatedEvent, events.DirAttribEvent, events.DirMovedEvent, events.DirDeletedEvent),
    events.EventsLostEvent,
]


class Watcher(events.FileSystemEventHandler):
    def __init__(self, path: bytes, on_news: Callable[[], object]) -> None:
        """`on_news` is called on another thread, once until the next `take`."""
        self._path = path
        self._on_news = on_news
        self._lock = threading.Lock()
        self._changes: dict[bytes, Why] = {}
        self._observer = Observer(timeout=3600)

    def start(self) -> None:
        """Blocks until every folder is watched."""
        try:
            self._observer.schedule(
                self, os.fsdecode(self._path), recursive=True, event_filter=_WANTED
            )
            self._observer.start()
        except OSError as error:
            limits = {errno.ENOSPC: "max_user_watches", errno.EMFILE: "max_user_instances"}
            limit = limits.get(error.errno or 0)
            remedy = f"raise the sysctl fs.inotify.{limit}, or " if limit else ""
            raise Halt(
                f"cannot watch {printable(self._path)}: {error.strerror}; {remedy}use --once"
            ) from None

    def stop(self) -> None:
        if self._observer.is_alive():
            self._observer.stop()
            self._observer.join()

    def take(self) -> list[tuple[bytes, Why]]:
        with self._lock:
            changes, self._changes = self._changes, {}
        return list(changes.items())

    def dispatch(self, event: events.FileSystemEvent) -> None:
        if event.is_synthetic:
            return  # The scan of its folder covers it.
        why = Why.SCAN if event.is_directory else Why.STAMP
        paths = [
            os.fsencode(it)[len(self._path) + 1 :] for it in (event.src_path, event.dest_path) if it
        ]
        with self._lock:
            was_quiet = not self._changes
            if len(self._changes) >= MOST_PATHS:
                self._changes = {TOP: Why.SCAN}
            for path in paths:
                if STATE_NAME not in path.split(b"/"):
                    self._changes[path] = self._changes.get(path, why) | why
            if was_quiet and self._changes:
                self._on_news()
