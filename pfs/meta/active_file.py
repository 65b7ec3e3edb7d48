"""What the server keeps in memory about a file that is in use."""

from attrs import define, evolve

from pfs.core.errors import ProtocolError
from pfs.core.inode import Inode
from pfs.core.locks import LockTable
from pfs.core.ranges import Range
from pfs.core.recipe import Recipe
from pfs.meta.content import is_current
from pfs.meta.session import Attachment, Session
from pfs.meta.tokens import FileTokens
from pfs.runtime.waiting import Signal
from pfs.wire.metadata.files import Grant, Report


@define(eq=False)
class FileHandle:
    session: Session
    file: "ActiveFile"
    writing: bool = False
    marked: bool = False
    """The store lists the session as a writer. This outlasts `writing` by one commit."""
    last_grant: int = 0
    last_write_grant: int = 0
    last_report: int = 0
    progress: int = 0


def check_report(report: Report | None, recipe: Recipe) -> None:
    if report and (report.size > recipe.max_size or max(report.written, default=0) >= recipe.width):
        raise ProtocolError("a report that does not fit the file's recipe")


class ActiveFile:
    def __init__(self, inode: Inode) -> None:
        assert inode.recipe is not None
        self.id = inode.id
        self.inode = inode
        """As last committed."""
        self.recipe = inode.recipe
        self.size = inode.size
        """With the reports that are not committed yet, as are the next two."""
        self.written = set(inode.written)
        self.modified_ns: int | None = None
        self.pending_reports = 0
        self.handles: dict[int, FileHandle] = {}
        self.tokens = FileTokens()
        self.locks = LockTable()
        self.users = 0
        """The server's own work on it."""
        self.unsettled = 0
        """How many causes for settling it there are."""
        self.reported = True
        """Whether every slot that exists is in `written`."""
        self.pumping = False
        self.changed = Signal()

    def refresh(self, inode: Inode) -> None:
        assert inode.recipe is not None
        if inode.time_generation != self.inode.time_generation:
            self.size, self.modified_ns = inode.size, None
        self.size = max(self.size, inode.size)
        self.written.update(inode.written)
        self.inode, self.recipe = inode, inode.recipe

    def accept(self, handle: FileHandle, report: Report | None) -> Report | None:
        """Take a report into account at once. Returns what there is to commit, if it was news."""
        if report is None or report.sequence <= handle.last_report:
            return None
        check_report(report, self.recipe)
        handle.last_report = report.sequence
        if not is_current(report, self.inode):
            return None
        self.size = max(self.size, report.size)
        self.written.update(report.written)
        if self.modified_ns is not None and self.modified_ns > report.modified_ns:
            report = evolve(report, modified_ns=self.modified_ns)
        self.modified_ns = report.modified_ns
        return report

    def shared_with_writers(self, session: int) -> bool:
        return any(handle.marked for other, handle in self.handles.items() if other != session)

    def grant(self, caller: Attachment, write: bool, ranges: tuple[Range, ...]) -> Grant:
        handle = self.handles[caller.session.id]
        handle.last_grant = caller.grants = caller.grants + 1
        if write:
            handle.last_write_grant = caller.grants
        return Grant(
            caller.grants,
            self.id,
            write,
            ranges,
            self.size,
            tuple(sorted(self.written)),
            self.inode.generation,
            self.inode.time_generation,
            self.recipe,
            self.shared_with_writers(caller.session.id),
            not self.inode.links,
        )
