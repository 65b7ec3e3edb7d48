"""The tree's invariants. Each page is checked within one transaction, so clients may carry on.

- A name is in a directory that exists, and leads to a file of the kind that it records.
- A file's link count is the number of its names.
- A directory has one name, on a path from the root, and two links more than it has subdirectories.

A repair deletes no file: one without a path gets a name in /lost+found.
"""

import stat
from collections.abc import Iterator

from pfs.core.inode import ROOT, Entry, Inode
from pfs.meta import tree
from pfs.meta.store.transaction import Transaction
from pfs.wire.metadata.fsck import Finding
from pfs.wire.metadata.names import Ownership

Place = tuple[int, bytes]
"""A directory and a name in it."""

_PAGE_NAMES = 500
_LOST_AND_FOUND = b"lost+found"


def path_of(tx: Transaction, file: int) -> bytes:
    """Empty if there is none. Unlike the store's own paths, this does not trust the tree."""
    places = _ancestry(tx, file)
    if not places or places[-1][0] != ROOT:
        return b"/" if file == ROOT else b""
    return b"".join(b"/" + name for _, name in reversed(places))


def _ancestry(tx: Transaction, file: int) -> list[Place]:
    """The file's place, its directory's, and so on: to the root, a dead end, or round a loop."""
    places: dict[int, Place] = {}
    while file != ROOT and file not in places and (names := tx.tables.names_of(file)):
        places[file] = names[0]
        file = names[0][0]
    return list(places.values())


def check_names(tx: Transaction, after: Place, repair: bool) -> tuple[list[Finding], Place | None]:
    """Also returns where to go on."""
    rows = tx.tables.query(
        "SELECT directory, name, file, kind FROM entries WHERE (directory, name) > (?, ?)"
        " ORDER BY directory, name LIMIT ?",
        *after,
        _PAGE_NAMES,
    )
    findings = []
    for directory, name, file, kind in rows:
        if problem := _check_name(tx, (directory, name), file, kind, repair):
            folder = path_of(tx, directory)
            path = folder and folder.rstrip(b"/") + b"/" + name
            findings.append(Finding("name", problem, file, path, repair))
    return findings, tuple(rows[-1][:2]) if len(rows) == _PAGE_NAMES else None


def _check_name(tx: Transaction, place: Place, file: int, kind: int, repair: bool) -> str:
    holder, inode = tx.tables.inode(place[0]), tx.tables.inode(file)
    if holder is None or not holder.is_directory or not (holder.links or path_of(tx, holder.id)):
        problem = "it has a name in a directory that does not exist"
    elif inode is None or file == ROOT:
        problem = "the name leads to no file"
    elif kind != stat.S_IFMT(inode.mode):
        if repair:
            entry = Entry(place[1], file, stat.S_IFMT(inode.mode))
            tx.tables.put_entry(place[0], entry, tx.next_in_feed())
            tx.put(holder)
        return "its directory lists it as another kind of file"
    else:
        return ""
    if repair:
        _remove_name(tx, place, kind == stat.S_IFDIR)
    return problem


def _remove_name(tx: Transaction, place: Place, is_directory: bool) -> None:
    tx.tables.delete_entry(*place)
    tx.tables.directory_moved()
    holder = tx.find(place[0])
    if holder is not None and holder.is_directory and holder.links:
        tx.update(holder, links=max(2, holder.links - is_directory))


def check_inode(tx: Transaction, inode: Inode, repair: bool) -> list[Finding]:
    problems = list(_problems(tx, inode.id, repair))
    path = path_of(tx, inode.id) if problems else b""
    return [Finding("links", problem, inode.id, path, repair) for problem in problems]


def _problems(tx: Transaction, file: int, repair: bool) -> Iterator[str]:
    inode, names = tx.inode(file), list(tx.tables.names_of(file))
    if not (names or inode.links or file == ROOT):
        return
    in_loop = inode.is_directory and names and _ancestry(tx, file)[-1][0] == file
    if file != ROOT and (in_loop or not names):
        yield "it is inside itself" if in_loop else "it has lost its name"
        if not repair:
            return
        for place in names:
            _remove_name(tx, place, is_directory=True)
        names = [_adopt(tx, inode)]
    links, parent = len(names), 0
    if inode.is_directory:
        names.sort(key=lambda place: place[0] != inode.parent)
        if len(names) > 1:
            yield f"the directory has {len(names)} names"
        for place in names[1:] if repair else ():
            _remove_name(tx, place, is_directory=True)
        statement = "SELECT count(*) FROM entries WHERE directory = ? AND kind = ?"
        links = 2 + tx.tables.query(statement, file, stat.S_IFDIR)[0][0]
        parent = names[0][0] if names else ROOT
    (xattrs,) = tx.tables.query("SELECT count(*) FROM xattrs WHERE file = ?", file)[0]
    for field, what, actual in (
        ("links", "link count", links),
        ("parent", "parent directory", parent),
        ("xattr_count", "count of extended attributes", xattrs),
    ):
        if (recorded := getattr(tx.inode(file), field)) != actual:
            yield f"its {what} is {recorded}, and should be {actual}"
            if repair:
                tx.update(tx.inode(file), **{field: actual})


def _adopt(tx: Transaction, inode: Inode) -> Place:
    name = _LOST_AND_FOUND
    while (folder := tree.find_child(tx, ROOT, name)) and not folder.is_directory:
        name += b"+"
    if folder is None:
        folder = tree.new_inode(tx, ROOT, stat.S_IFDIR | 0o700, Ownership(0, 0), named=True)
        tree.add_name(tx, ROOT, name, folder)
    name = str(inode.id).encode()
    while tx.tables.entry(folder.id, name):
        name += b"+"
    parent = folder.id if inode.is_directory else 0
    tree.add_name(tx, folder.id, name, tx.update(tx.inode(inode.id), parent=parent))
    return folder.id, name
