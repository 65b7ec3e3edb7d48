"""The rules of the directory tree, as steps within a transaction."""

import stat
from collections.abc import Callable
from contextlib import suppress

from attrs import evolve
from msgspec.structs import replace

from pfs.core import errors, limits
from pfs.core.inode import ROOT, Condition, Entry, Inode
from pfs.core.names import check_name, conflict_name, to_bytes
from pfs.core.recipe import Recipe
from pfs.meta.store.transaction import Transaction
from pfs.wire.metadata.names import BeginStore, ConflictNote, Layout, Ownership, Rename

_KINDS = {
    stat.S_IFREG,
    stat.S_IFDIR,
    stat.S_IFLNK,
    stat.S_IFIFO,
    stat.S_IFSOCK,
    stat.S_IFCHR,
    stat.S_IFBLK,
}


def make_root(tx: Transaction) -> None:
    if tx.find(ROOT) is None:
        now, version = tx.now_ns, tx.next_in_sequence()
        mode = stat.S_IFDIR | 0o777
        tx.put(Inode(ROOT, mode, 2, 0, 0, now, now, now, now, version, ROOT, parent=ROOT))


def find_child(tx: Transaction, directory: int, name: bytes) -> Inode | None:
    check_name(name)
    tx.directory(directory)
    entry = tx.tables.entry(directory, name)
    return None if entry is None else tx.inode(entry.file)


def child(tx: Transaction, directory: int, name: bytes) -> Inode:
    inode = find_child(tx, directory, name)
    if inode is None:
        raise errors.NotFound("no such file or directory")
    return inode


def check_free(tx: Transaction, directory: int, name: bytes) -> None:
    if find_child(tx, directory, name) is not None:
        raise errors.Exists("it exists already")


def check_condition(condition: Condition | None, inode: Inode | None, stilled: int) -> None:
    """`stilled` is the file whose writers were stopped for this check."""
    if condition is None:
        return
    if not condition.holds(inode) or (inode is not None and inode.id != stilled):
        found = "it does not exist" if inode is None else f"it has version {inode.version}"
        raise errors.VersionChanged(f"the change was for version {condition.version}, but {found}")


def new_inode(
    tx: Transaction,
    directory: int,
    mode: int,
    owner: Ownership,
    *,
    named: bool,
    recipe: Recipe | None = None,
    device: int = 0,
    target: bytes = b"",
) -> Inode:
    kind, parent = stat.S_IFMT(mode & 0o177777), tx.directory(directory)
    if kind not in _KINDS or mode >> 16:
        raise errors.Invalid(f"{mode:#o} is not the mode of any kind of file")
    if len(target) >= limits.PATH_BYTES:
        raise errors.NameTooLong(f"a link's target may have {limits.PATH_BYTES - 1} bytes")
    if bool(target) != (kind == stat.S_IFLNK) or b"\0" in target:
        raise errors.Invalid("a symbolic link, and nothing else, needs a target without NUL bytes")
    inherits, is_directory = parent.mode & stat.S_ISGID, kind == stat.S_IFDIR
    file, now = tx.next_in_sequence(), tx.now_ns
    tx.tables.count("files")
    return tx.put(
        Inode(
            file,
            mode | (inherits if is_directory else 0),
            named + is_directory,
            owner.uid,
            parent.gid if inherits else owner.gid,
            now,
            now,
            now,
            now,
            version=file,
            lineage=file,
            size=len(target),
            parent=directory if is_directory else 0,
            device=device,
            target=target,
            recipe=recipe,
        )
    )


def add_name(tx: Transaction, directory: int, name: bytes, inode: Inode, changed: int = 0) -> None:
    entry = Entry(name, inode.id, stat.S_IFMT(inode.mode))
    tx.tables.put_entry(directory, entry, changed or tx.next_in_feed())
    _touch_directory(tx, directory, +inode.is_directory)


def _drop_name(tx: Transaction, directory: int, name: bytes, inode: Inode) -> int:
    changed, tables = tx.next_in_feed(), tx.tables
    tombstone = changed, directory, inode.id, tables.path(directory, name), tx.now_ns
    tables.execute("INSERT INTO tombstones VALUES (?, ?, ?, ?, ?)", *tombstone)
    tables.delete_entry(directory, name)
    _touch_directory(tx, directory, -inode.is_directory)
    return changed


def _touch_directory(tx: Transaction, directory: int, more_links: int) -> None:
    inode, now = tx.inode(directory), tx.now_ns
    tx.update(inode, links=inode.links + more_links, modified_ns=now, changed_ns=now)


def _unlink(tx: Transaction, inode: Inode) -> None:
    links = 0 if inode.is_directory else inode.links - 1
    tx.update(inode, links=links, changed_ns=tx.now_ns)
    if not links:
        tx.unlinked.add(inode.id)
        tx.tables.execute("DELETE FROM conflicts WHERE file = ?", inode.id)


def _check_removable(tx: Transaction, inode: Inode, as_directory: bool) -> None:
    if inode.is_directory and not as_directory:
        raise errors.IsADirectory("it is a directory")
    if as_directory and not inode.is_directory:
        raise errors.NotADirectory("it is not a directory")
    if as_directory and tx.tables.entries(inode.id, b"", 1):
        raise errors.NotEmpty("the directory is not empty")


def link(tx: Transaction, file: int, directory: int, name: bytes) -> int:
    inode = tx.inode(file)
    check_free(tx, directory, name)
    if inode.is_directory:
        raise errors.NotPermitted("a directory cannot have a second name")
    if not inode.links:
        raise errors.NotFound("the file has been deleted")
    if inode.links >= limits.HARD_LINKS:
        raise errors.TooManyLinks(f"a file may have {limits.HARD_LINKS} names")
    add_name(tx, directory, name, tx.update(inode, links=inode.links + 1, changed_ns=tx.now_ns))
    return file


def remove(tx: Transaction, directory: int, name: bytes, inode: Inode, as_directory: bool) -> int:
    _check_removable(tx, inode, as_directory)
    _drop_name(tx, directory, name, inode)
    _unlink(tx, inode)
    return inode.id


def rename(tx: Transaction, request: Rename, stilled: int) -> int:
    old, new = (request.directory, request.name), (request.new_directory, request.new_name)
    moving, replaced = child(tx, *old), find_child(tx, *new)
    if request.source and moving.id != request.source:
        raise errors.VersionChanged("another file has the name now")
    check_condition(request.condition, replaced, stilled)
    if replaced is None and request.exchange:
        raise errors.NotFound("there is nothing to exchange with")
    if replaced is not None and not (request.replace or request.exchange):
        raise errors.Exists("the new name exists already")
    if replaced is not None and replaced.id == moving.id:
        return moving.id
    _check_not_inside(tx, request.new_directory, moving)
    if replaced is not None and request.exchange:
        _check_not_inside(tx, request.directory, replaced)
    elif replaced is not None:
        _check_removable(tx, replaced, moving.is_directory)

    changed = _drop_name(tx, *old, moving)
    if replaced is not None and request.exchange:
        _move_to(tx, *old, replaced, changed)
    elif replaced is not None:
        _unlink(tx, replaced)
    if replaced is not None and replaced.is_directory:
        _touch_directory(tx, request.new_directory, -1)
    _move_to(tx, *new, moving, changed)
    return moving.id


def _move_to(tx: Transaction, directory: int, name: bytes, inode: Inode, changed: int) -> None:
    if inode.is_directory:
        tx.tables.directory_moved()
    tx.update(inode, changed_ns=tx.now_ns, parent=directory if inode.is_directory else 0)
    add_name(tx, directory, name, inode, changed)


def _check_not_inside(tx: Transaction, directory: int, moving: Inode) -> None:
    while moving.is_directory and directory != ROOT:
        if directory == moving.id:
            raise errors.Invalid("a directory cannot be moved into itself")
        directory = tx.inode(directory).parent


def check_replaceable(replaced: Inode | None) -> None:
    if replaced is not None and replaced.is_directory:
        raise errors.IsADirectory("it is a directory")


def new_hidden_file(tx: Transaction, request: BeginStore, place: Callable[[Layout], Recipe]) -> int:
    replaced = find_child(tx, request.directory, request.name)
    model = replaced if replaced is not None and replaced.is_file else None
    mode = request.mode if request.mode is not None else model.mode if model else 0o644
    owner = request.owner if model is None else Ownership(model.uid, model.gid)
    layout = request.layout
    if request.like:
        source = tx.find(request.like)
        if source is None or source.recipe is None:
            raise errors.VersionChanged("the file has been deleted")
        its = source.recipe
        recipe = Recipe(its.unit, its.block, its.slots, its.copies)
    elif model is not None and model.recipe is not None and layout.copies is None:
        # Replacing a file must not quietly make it less safe.
        recipe = place(layout)
        if recipe.copies < model.recipe.copies:
            recipe = replace(recipe, copies=model.recipe.copies)
            with suppress(errors.Invalid):
                recipe = place(evolve(layout, copies=model.recipe.copies))
    else:
        recipe = place(layout)
    mode = stat.S_IFREG | mode & 0o7777
    return new_inode(tx, request.directory, mode, owner, named=False, recipe=recipe).id


def swap_in(
    tx: Transaction, directory: int, name: bytes, hidden: Inode, replaced: Inode | None
) -> None:
    lineage = hidden.lineage
    if replaced is not None:
        lineage = replaced.lineage if replaced.is_file else lineage
        _unlink(tx, replaced)
    add_name(tx, directory, name, tx.update(hidden, links=1, lineage=lineage))


def earlier_conflict(tx: Transaction, note: ConflictNote) -> int | None:
    rows = tx.tables.query("SELECT file FROM conflicts WHERE once = ?", note.key.encode())
    return int(rows[0][0]) if note.key and rows else None


def add_conflict(
    tx: Transaction, directory: int, beside: bytes, hidden: Inode, note: ConflictNote
) -> None:
    attempt = 1
    while find_child(tx, directory, name := conflict_name(beside, note.client, tx.now_ns, attempt)):
        attempt += 1
    swap_in(tx, directory, name, hidden, None)
    record_conflict(tx, hidden.id, note)


def record_conflict(tx: Transaction, file: int, note: ConflictNote) -> None:
    tx.tables.execute(
        "INSERT INTO conflicts VALUES (?, ?, ?, ?, ?, ?)",
        file,
        # A refusal would keep the client offline for good. The path's end has the name.
        note.original[-limits.PATH_BYTES :],
        to_bytes(note.client)[: limits.NAME_BYTES],
        int(note.partial),
        tx.now_ns,
        note.key.encode(),
    )
