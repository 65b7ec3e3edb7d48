"""The file system as it is served offline. Ids here are those that callers hold."""

import stat
from collections.abc import Callable

from attrs import evolve
from msgspec.structs import replace

from pfs.client.offline.eviction import require_room
from pfs.client.offline.records import PROVISIONAL, Landing, Name, Node
from pfs.client.offline.store import Store
from pfs.client.volume import Bytes, NewFile
from pfs.core import errors, limits
from pfs.core.errors import NotCached, VersionChanged
from pfs.core.inode import Condition, Entry, Inode
from pfs.core.names import check_name
from pfs.wire.metadata.names import Attributes, Rename

_NODE_BYTES = 1024


def not_cached(what: str = "it is") -> NotCached:
    return NotCached(
        f"this client is offline, and {what} not cached; `pfs pin` keeps files for offline use"
    )


def blank(new: NewFile, now: int) -> Inode:
    owner = new.owner
    inode = Inode(0, new.mode, 1, owner.uid, owner.gid, now, now, now, now, version=0, lineage=0)
    return replace(inode, size=len(new.target), device=new.device, target=new.target)


class Tree:
    def __init__(self, store: Store, wall_ns: Callable[[], int]) -> None:
        self._store = store
        self._now = wall_ns

    # Reading

    def node(self, file: int) -> Node:
        node = self._store.find(self._store.aliases.inward(file))
        if node is None:
            raise errors.Gone("it has been deleted") if file >= PROVISIONAL else not_cached()
        return node

    def _directory(self, file: int) -> Node:
        node = self.node(file)
        if not node.inode.is_directory:
            raise errors.NotADirectory("it is not a directory")
        if not node.inode.links:
            raise errors.Gone("the directory has been deleted")
        return node

    def _name(self, directory: int, name: bytes) -> Name:
        check_name(name)
        parent = self._directory(directory)
        known = self._store.known(parent.key, name)
        if known is None and not parent.complete:
            raise not_cached("this name is")
        return known or Name(parent.key, name)

    def _entry(self, name: Name) -> Entry:
        inode = self._store.get(name.node).inode
        return Entry(name.name, self._store.aliases.outward(inode.id), stat.S_IFMT(inode.mode))

    def _shown(self, node: Node) -> Inode:
        inode = node.inode
        if node.edited:
            inode = replace(inode, version=PROVISIONAL + node.stamp)
        if inode.is_directory:
            for name in self._store.names_of(node.key):
                inode = replace(inode, parent=self._store.get(name.directory).id)
        return self._store.aliases.inode(inode)

    def lookup(self, directory: int, name: bytes) -> Entry | None:
        found = self._name(directory, name)
        return self._entry(found) if found.node else None

    def stat(self, file: int) -> Inode:
        return self._shown(self.node(file))

    def entries(self, directory: int) -> list[Entry]:
        node = self._directory(directory)
        if not node.complete:
            raise not_cached("this listing is")
        return [self._entry(name) for name in self._store.children(node.key) if name.node]

    def xattrs(self, file: int) -> dict[bytes, bytes]:
        node = self.node(file)
        if node.inode.xattr_count and node.xattrs is None:
            raise not_cached("its extended attributes are")
        return node.xattrs or {}

    def open(self, file: int, path: bytes) -> Node:
        node = self.node(file)
        if not node.inode.is_file:
            kind = errors.IsADirectory if node.inode.is_directory else errors.Invalid
            raise kind("it is not a regular file")
        node.used, node.path = self._store.tick(), path or node.path
        self._store.save(node)
        return node

    def read(self, file: int, offset: int, length: int) -> bytes:
        node = self.node(file)
        end = min(offset + length, node.inode.size)
        if offset >= end:
            return b""
        if not node.have.covers(offset, end):
            raise not_cached("these bytes are")
        return self._store.content.read(node, offset, end)

    # Changing content

    def write(self, file: int, offset: int | None, data: Bytes) -> int:
        """At the end if `offset` is None. Returns where the bytes went."""
        node = self._edit(file, len(data))
        offset = node.inode.size if offset is None else offset
        _check_size(node, offset + len(data))
        self._store.content.write(node, offset, data)
        node.dirty.add(offset, offset + len(data))
        self._store.save(node)
        return offset

    def _edit(self, file: int, needed: int) -> Node:
        store, node, now = self._store, self.node(file), self._now()
        # Bytes that a crash left unconfirmed are part of what the user is changing.
        for start, end in node.have.intersection(node.loose):
            node.dirty.add(start, end)
        node.loose.clear()
        node.edited, node.maybe_sent = True, False
        node.attributes = node.attributes and evolve(node.attributes, modified_ns=None)
        node.inode = replace(node.inode, modified_ns=now, changed_ns=now)
        store.save(node)
        if needed:
            require_room(store, needed)
        return node

    def set_attributes(self, file: int, change: Attributes, condition: Condition | None) -> None:
        node = self.node(file)
        self._require(condition, node)
        if change.size is not None:
            if not node.inode.is_file:
                kind = errors.IsADirectory if node.inode.is_directory else errors.Invalid
                raise kind("only a regular file has a size to set")
            _check_size(node, change.size)
            node = self._edit(file, 0)
            if change.size <= node.inode.size:
                node.cut = change.size if node.cut is None else min(node.cut, change.size)
            self._store.content.resize(node, change.size)
        fields = ("mode", "uid", "gid", "accessed_ns", "modified_ns")
        given = {name: getattr(change, name) for name in fields}
        given = {name: value for name, value in given.items() if value is not None}
        if given:
            node.attributes = evolve(node.attributes or Attributes(), **given)
        if change.mode is not None:
            given["mode"] = stat.S_IFMT(node.inode.mode) | stat.S_IMODE(change.mode)
        node.inode = replace(node.inode, changed_ns=self._now(), **given)
        self._store.save(node)

    def _require(self, condition: Condition | None, node: Node | None) -> None:
        if condition is not None and not condition.holds(self._shown(node) if node else None):
            raise VersionChanged("the file has changed")

    # Changing names

    def stage(self, new: NewFile) -> int:
        """A file without a name, whose bytes are never evicted. The caller must have it open."""
        node = self._store.new(replace(blank(new, self._now()), links=0))
        node.edited, node.cut, node.layout = node.inode.is_file, 0, new.layout
        node.complete = node.inode.is_directory
        self._store.opened[node.id] = 1
        self._store.save(node)
        return node.id

    def make(self, directory: int, name: bytes, new: NewFile, maybe_sent: bool) -> int:
        """A name that is not known is taken to be free. If it was not, that is a conflict."""
        check_name(name)
        store = self._store
        if stat.S_ISLNK(new.mode) and not 0 < len(new.target) <= limits.PATH_BYTES:
            raise errors.Invalid(f"a link's target must have 1 to {limits.PATH_BYTES} bytes")
        require_room(store, _NODE_BYTES)
        place = store.name(self._directory(directory).key, name)
        if place.node:
            raise errors.Exists("it exists already")
        node = self.node(self.stage(new))
        del store.opened[node.id]
        node.inode = replace(node.inode, links=2 if node.inode.is_directory else 1)
        node.landing = Landing(place.directory, name) if maybe_sent else None
        store.save(node)
        self._assign(place, node.key)
        return node.id

    def swap_in(
        self,
        staged: int,
        directory: int,
        name: bytes,
        change: Attributes,
        condition: Condition | None,
        sent: Landing | None,
    ) -> Inode:
        """Finish a draft. Without a mode in `change`, it takes after the file that it replaces."""
        store = self._store
        place = store.name(self._directory(directory).key, name)
        old, node = store.maybe(place.node), self.node(staged)
        self._require(condition, old)
        node.inode = replace(node.inode, links=1)
        if old is not None:
            if old.inode.is_directory:
                raise errors.IsADirectory("it is a directory")
            if old.inode.is_file and change.mode is None:
                change = evolve(change, mode=stat.S_IMODE(old.inode.mode))
            self._unlink(old)
        node.landing = sent and evolve(sent, directory=place.directory, stamp=node.stamp)
        node.dirty = store.content.stored(node)
        store.save(node)
        self.set_attributes(staged, change, None)
        self._assign(place, node.key)
        return self.stat(staged)

    def remove(
        self, directory: int, name: bytes, is_directory: bool, condition: Condition | None
    ) -> None:
        place = self._name(directory, name)
        node = self._existing(place)
        self._check_removable(node, is_directory)
        self._require(condition, node)
        self._unlink(node)
        self._assign(place, 0)

    def rename(self, request: Rename, maybe_sent: bool) -> None:
        store = self._store
        check_name(request.new_name)
        old = self._name(request.directory, request.name)
        new = store.name(self._directory(request.new_directory).key, request.new_name)
        node, victim = self._existing(old), store.maybe(new.node)
        if request.source and store.aliases.inward(request.source) != node.id:
            raise VersionChanged("another file has that name now")
        if victim is not None and not request.replace:
            raise errors.Exists("the new name exists already")
        self._require(request.condition, victim)
        if new.node == node.key:
            return
        above = (name.directory for name in store.ancestry(new.directory))
        if node.key == new.directory or node.key in above:
            raise errors.Invalid("a directory cannot move into itself")
        if victim is not None:
            self._check_removable(victim, node.inode.is_directory)
            self._unlink(victim)
        if maybe_sent and not node.is_new:
            node.landing = Landing(new.directory, new.name)
            store.save(node)
        self._assign(new, node.key)
        self._assign(old, 0)

    def _existing(self, place: Name) -> Node:
        if not place.node:
            raise errors.NotFound("no such file or directory")
        return self._store.get(place.node)

    def _check_removable(self, node: Node, is_directory: bool) -> None:
        if not is_directory:
            if node.inode.is_directory:
                raise errors.IsADirectory("it is a directory")
        elif not node.inode.is_directory:
            raise errors.NotADirectory("it is not a directory")
        elif self._store.names("directory = ? AND node LIMIT 1", node.key):
            raise errors.NotEmpty("the directory is not empty")
        elif not node.complete:
            raise not_cached("this listing is")

    def _unlink(self, node: Node) -> None:
        links = 0 if node.inode.is_directory else max(0, node.inode.links - 1)
        node.inode = replace(node.inode, links=links)
        self._store.save(node)

    def _assign(self, place: Name, key: int) -> None:
        store, now = self._store, self._now()
        store.put(evolve(place, node=key))
        store.tidy(store.maybe(place.node))
        directory = store.get(place.directory)
        directory.inode = replace(directory.inode, modified_ns=now, changed_ns=now)
        store.save(directory)


def _check_size(node: Node, size: int) -> None:
    most = node.inode.recipe.max_size if node.inode.recipe else limits.SLOT_BYTES
    if size < 0:
        raise errors.Invalid(f"a file cannot have the size {size}")
    if size > most:
        raise errors.TooLarge(f"this file may have {most} bytes")
