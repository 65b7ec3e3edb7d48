"""Changes to one inode: its size, version, attributes, and its end. Steps within a transaction."""

import stat
from typing import Any

from pfs.core import errors, limits
from pfs.core.inode import Inode
from pfs.core.ranges import INFINITY
from pfs.meta.store.transaction import Transaction
from pfs.wire.metadata.files import Report
from pfs.wire.metadata.names import Attributes, SetXattr


def new_version(tx: Transaction, inode: Inode, session: int, **fields: Any) -> Inode:
    same_writer = session and inode.writer == session
    tx.announce(inode)
    return tx.update(
        inode,
        version=tx.next_in_sequence(),
        checksum=None,
        changed_ns=tx.now_ns,
        writer=session,
        writer_since=inode.writer_since if same_writer else inode.version,
        **fields,
    )


def is_current(report: Report, inode: Inode) -> bool:
    """An older report was applied before the size or time was set, and must not undo that."""
    return (report.generation, report.time_generation) == (inode.generation, inode.time_generation)


def apply_report(tx: Transaction, inode: Inode, session: int, report: Report | None) -> Inode:
    if report is None or not is_current(report, inode):
        return inode
    return new_version(
        tx,
        inode,
        session,
        size=max(inode.size, report.size),
        written=tuple(sorted({*inode.written, *report.written})),
        modified_ns=report.modified_ns,
    )


def complete(
    tx: Transaction, hidden: Inode, checksum: int | None, modified_ns: int | None
) -> Inode:
    """A hidden file about to get its name. Its version is above that of any file it replaces."""
    return tx.update(
        hidden,
        version=tx.next_in_sequence(),
        checksum=checksum,
        modified_ns=hidden.modified_ns if modified_ns is None else modified_ns,
        time_generation=hidden.time_generation + 1,
    )


def mark_writer(tx: Transaction, session: int, file: int) -> None:
    tx.tables.execute("INSERT INTO writers VALUES (?, ?) ON CONFLICT DO NOTHING", session, file)


def unmark_writer(tx: Transaction, session: int, file: int) -> None:
    tx.tables.execute("DELETE FROM writers WHERE session = ? AND file = ?", session, file)


def mark_unsettled(tx: Transaction, file: int, session: int) -> None:
    """Two causes on one file leave no single writer to credit."""
    tx.tables.execute(
        "INSERT INTO unsettled VALUES (?, ?) ON CONFLICT (file) DO UPDATE SET session = 0",
        file,
        session,
    )


def set_attributes(tx: Transaction, inode: Inode, session: int, wanted: Attributes) -> None:
    if wanted.size is not None:
        inode = _truncate(tx, inode, session, wanted.size)
    fields = {
        name: value
        for name in ("uid", "gid", "accessed_ns", "modified_ns")
        if (value := getattr(wanted, name)) is not None
    }
    if wanted.mode is not None:
        fields["mode"] = stat.S_IFMT(inode.mode) | wanted.mode & 0o7777
    if wanted.modified_ns is not None:
        fields["time_generation"] = inode.time_generation + 1
    if wanted.mode is not None or wanted.modified_ns is not None:
        tx.announce(inode)
    tx.update(inode, changed_ns=tx.now_ns, **fields)


def _truncate(tx: Transaction, inode: Inode, session: int, size: int) -> Inode:
    recipe = inode.recipe
    if recipe is None:
        problem = errors.IsADirectory if inode.is_directory else errors.Invalid
        raise problem("only a regular file can be truncated")
    if size > recipe.max_size:
        raise errors.TooLarge(f"at its stripe width this file may have {recipe.max_size} bytes")
    generation = inode.generation + (size < inode.size)
    if generation != inode.generation:
        for slot, server in _copies_on_disk(inode):
            tx.order_trim(server, inode.id, slot, generation, recipe.slot_length(slot, size))
    return new_version(
        tx,
        inode,
        session,
        size=size,
        truncated_size=size,
        generation=generation,
        time_generation=inode.time_generation + 1,
        modified_ns=tx.now_ns,
    )


def _copies_on_disk(inode: Inode, surely_settled: bool = True) -> list[tuple[int, int]]:
    """Repair and failed writes can leave a slot that was never reported."""
    recipe = inode.recipe
    if recipe is None:
        return []
    reported_only = surely_settled and not recipe.epoch
    return [pair for pair in recipe.all_copies() if pair[0] in inode.written or not reported_only]


def get_xattrs(tx: Transaction, file: int) -> dict[bytes, bytes]:
    tx.inode(file)
    return dict(
        tx.tables.query("SELECT name, value FROM xattrs WHERE file = ? ORDER BY name", file)
    )


def set_xattr(tx: Transaction, request: SetXattr) -> int:
    file, name, value = request.file, request.name, request.value
    if not 0 < len(name) <= limits.NAME_BYTES or b"\0" in name:
        raise errors.Invalid(f"an attribute's name has 1 to {limits.NAME_BYTES} bytes, and no NUL")
    xattrs = get_xattrs(tx, file)
    if name not in xattrs and (request.exists or value is None):
        raise errors.NoAttribute("no such attribute")
    if name in xattrs and request.exists is False:
        raise errors.Exists("the attribute exists already")
    xattrs.pop(name, None)
    if value is not None:
        xattrs[name] = value
    if sum(len(key) + len(item) for key, item in xattrs.items()) > limits.XATTR_TOTAL_BYTES:
        raise errors.NoSpace(f"a file's attributes may have {limits.XATTR_TOTAL_BYTES} bytes")
    tx.tables.execute("DELETE FROM xattrs WHERE file = ? AND name = ?", file, name)
    if value is not None:
        tx.tables.execute("INSERT INTO xattrs VALUES (?, ?, ?)", file, name, value)
    tx.update(tx.inode(file), xattr_count=len(xattrs), changed_ns=tx.now_ns)
    return file


def purge(tx: Transaction, file: int, reported: bool) -> None:
    """End a file that has no name and no handle. Its data servers free the space when they can."""
    inode = tx.find(file)
    if inode is None or inode.links:
        return
    for slot, server in _copies_on_disk(inode, reported):
        tx.order_delete(server, file, slot, INFINITY)
    if inode.xattr_count:
        tx.tables.execute("DELETE FROM xattrs WHERE file = ?", file)
    if not reported:
        tx.tables.execute("DELETE FROM unsettled WHERE file = ?", file)
    tx.tables.delete_inode(file)
    tx.tables.count("files", -1)
