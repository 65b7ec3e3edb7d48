"""What is left to send, and what each step of sending it changes in the store.

The journal is no log but a difference: names whose `node` is not their `base`, and pending nodes.
Every call here leaves a store on which offline work can go on.
"""

from collections.abc import Callable

from attrs import evolve, frozen
from msgspec.structs import replace

from pfs.client.offline.records import PROVISIONAL, Landing, Name, Node
from pfs.client.offline.store import Store
from pfs.core.inode import ROOT, Inode
from pfs.core.names import split_path
from pfs.core.ranges import RangeSet
from pfs.wire.metadata.names import ConflictNote


@frozen
class Agenda:
    moves: list[Name]
    """New directories and renames, from the top down."""
    new_files: list[Name]
    edits: list[int]
    deletions: list[Name]
    removals: list[Name]
    """Of directories, from the bottom up."""


@frozen
class Situation:
    """A name, and all that a step needs to know about it."""

    name: Name
    path: bytes
    directory: Node
    node: Node | None
    base: Node | None
    base_moved: bool
    """The base has a new name here, so it was not deleted."""


class Journal:
    def __init__(self, store: Store) -> None:
        self._store = store

    # Reading

    def pending(self) -> list[Node]:
        return self._store.select("unsent IS NOT NULL")

    def involved(self) -> list[Node]:
        keys = {key: None for name in self._store.changed_names() for key in (name.node, name.base)}
        return [*self.pending(), *filter(None, map(self._store.maybe, keys))]

    def agenda(self) -> Agenda | None:
        store, agenda = self._store, Agenda([], [], [], [], [])
        for name in store.changed_names():
            if name.node:
                node = store.get(name.node)
                alone = node.is_new and not node.inode.is_directory
                (agenda.new_files if alone else agenda.moves).append(name)
            elif not self._new_names(name.base):
                is_directory = store.get(name.base).inode.is_directory
                (agenda.removals if is_directory else agenda.deletions).append(name)
        agenda.moves.sort(key=self._depth)
        agenda.removals.sort(key=self._depth, reverse=True)
        agenda.edits.extend(node.key for node in self.pending() if not node.is_new)
        return None if agenda == Agenda([], [], [], [], []) else agenda

    def _depth(self, name: Name) -> int:
        return sum(1 for _ in self._store.ancestry(name.directory))

    def _new_names(self, key: int) -> list[Name]:
        return [name for name in self._store.names_of(key) if name.base != key] if key else []

    def situation(self, directory: int, name: bytes) -> Situation | None:
        store = self._store
        parent, now = store.maybe(directory), store.name(directory, name)
        if parent is None:
            return None
        moved = bool(self._new_names(now.base))
        path = store.path(directory, name)
        return Situation(now, path, parent, store.maybe(now.node), store.maybe(now.base), moved)

    def origin(self, key: int) -> Situation | None:
        """Where the cluster is thought to have it, and it is no longer here."""
        names = self._store.former_names(key)
        return self.situation(names[0].directory, names[0].name) if names else None

    def place(self, key: int) -> Situation | None:
        names = self._store.names_of(key)
        return self.situation(names[0].directory, names[0].name) if names else None

    def is_emptied(self, directory: int) -> bool:
        return not self._store.names("directory = ? AND node != base LIMIT 1", directory)

    def holds_changes(self, directory: int) -> bool:
        store = self._store
        keys = [name.node for name in store.changed_names() if name.node]
        keys += [node.key for node in self.pending() if node.edited]
        return any(name.directory == directory for key in keys for name in store.ancestry(key))

    def is_settled(self, file: int) -> bool:
        """Whether no offline change concerns this file, so that a new node may become it."""
        store = self._store
        node = store.find(file)
        return node is None or not (
            node.pending
            or self._new_names(node.key)
            or store.names("directory = ? AND node AND node != base LIMIT 1", node.key)
        )

    # Before a request

    def update(self, key: int, change: Callable[[Node], object]) -> None:
        node = self._store.get(key)
        change(node)
        self._store.save(node)

    def expect(self, key: int, landing: Landing | None) -> None:
        self.update(key, lambda node: setattr(node, "landing", landing))
        self._store.tidy(self._store.get(key))

    def patching(self, key: int, version: int, session: int) -> None:
        """From now on, versions that this session makes are no conflict."""
        node = self._store.get(key)
        node.inode, node.session = replace(node.inode, version=version), session
        node.maybe_sent = True
        self._store.save(node)

    def know(self, inode: Inode) -> int:
        node = self._store.find(inode.id) or self._store.new(inode)
        self._store.save(node)
        return node.key

    # After one

    def moved(self, key: int, directory: int, name: bytes) -> None:
        """The cluster has the node under this name now."""
        store = self._store
        place = store.name(directory, name)
        if place.base != key:
            for origin in store.former_names(key)[:1]:
                store.put(evolve(origin, base=0))
                store.tidy(store.get(origin.directory))
            store.put(evolve(place, base=key))
            store.tidy(store.maybe(place.base))
        self.expect(key, None)

    def landed(self, key: int, landing: Landing, inode: Inode, exact: bool) -> None:
        """A new node is this file now. It is `exact` if that is just what was sent."""
        store = self._store
        self._absorb(key, inode.id)
        node = store.get(key)
        store.aliases.move(node.id, inode.id)
        partial, node.underlay = node.conflict is not None and node.conflict.partial, 0
        if inode.is_directory:
            node.stale |= not exact
        if not inode.is_file or node.stamp == landing.stamp:
            unlinked = not node.inode.links
            self._clean(node, inode, keep=exact and not partial)
            node.inode = replace(inode, links=0) if unlinked else inode
            if inode.is_file and not exact:
                # What others have done to it since is no part of the base.
                node.inode = replace(node.inode, version=0)
        else:
            version = inode.version if exact else 0
            node.inode = replace(node.inode, id=inode.id, lineage=inode.lineage, version=version)
        store.save(node)
        if store.maybe(landing.directory):
            self.moved(key, landing.directory, landing.name)
        else:
            self.expect(key, None)

    def _absorb(self, key: int, file: int) -> None:
        """Take the place of the node that stood for this file so far."""
        store = self._store
        other = store.find(file)
        if other is None or other.key == key:
            return
        for child in store.children(other.key):
            mine = store.name(key, child.name)
            base = 0 if mine.node and child.node else child.base
            store.put(Name(key, child.name, mine.node or child.node, base))
        for name in store.former_names(other.key):
            store.put(evolve(name, base=0))
        for name in store.names_of(other.key):
            store.put(Name(name.directory, name.name))
        store.delete(other)

    def succeeded(self, key: int, inode: Inode) -> None:
        """Someone has stored a new file in place of this one, which makes it another version."""
        store = self._store
        if not self.is_settled(inode.id):
            return self.revive(key)
        self._absorb(key, inode.id)
        node = store.get(key)
        store.aliases.move(node.id, inode.id)
        node.inode, node.session = replace(node.inode, id=inode.id), 0
        store.save(node)

    def sent(self, key: int, inode: Inode, keep: bool) -> None:
        """The cluster has the node's bytes. With `keep`, they are those of this very version."""
        node = self._store.get(key)
        self._clean(node, inode, keep)
        self._store.save(node)

    def _clean(self, node: Node, inode: Inode, keep: bool) -> None:
        if node.suspect or not keep:
            self._store.content.clear(node)
        node.inode, node.session, node.dirty, node.cut = inode, 0, RangeSet(), None
        node.edited = node.maybe_sent = node.locked = node.suspect = False

    def rest_sent(self, key: int) -> None:
        node = self._store.get(key)
        node.attributes = node.conflict = None
        self._store.save(node)

    def deleted(self, name: Name) -> None:
        store = self._store
        store.put(evolve(store.name(name.directory, name.name), base=0))
        store.tidy(store.maybe(name.base))

    # When the cluster has gone another way

    def survived(self, name: Name, inode: Inode) -> None:
        """A deletion is void, because of what others did meanwhile."""
        store = self._store
        node, now = store.get(name.base), store.name(name.directory, name.name)
        if not node.inode.links:
            self._clean(node, inode, keep=False)
            node.attributes = None
        node.stale = inode.is_directory
        store.save(node)
        store.put(evolve(now, base=0) if now.node else evolve(now, node=node.key))

    def undo_move(self, name: Name) -> None:
        """The node goes back to its old name, until the change feed brings its real one."""
        store = self._store
        for origin in store.former_names(name.node)[:1]:
            store.put(evolve(origin, base=0) if origin.node else evolve(origin, node=name.node))
        self._vacate(name)

    def _vacate(self, name: Name) -> None:
        """A file that was deleted only by being replaced stays."""
        store = self._store
        base = store.maybe(name.base)
        if base is None or base.inode.is_directory or self._new_names(base.key):
            store.put(evolve(name, node=0))
            return
        if not base.inode.links:
            base.stale = base.edited
            self._clean(base, base.inode, keep=False)
            base.inode, base.attributes = replace(base.inode, links=1, version=0), None
            store.save(base)
        store.put(evolve(name, node=name.base))

    def revive(self, key: int) -> None:
        """The cluster has deleted what has changed here, so it becomes a new file."""
        store = self._store
        node = store.get(key)
        if node.is_new:
            return
        self._estrange(node)
        node.stale = node.inode.is_directory
        node.inode = replace(node.inode, links=1)
        store.save(node)
        formers, names = store.former_names(key), store.names_of(key)
        for name in formers:
            store.put(evolve(name, base=0))
        for name in names:
            base = 0 if name.base == key else name.base
            store.put(Name(name.directory, name.name, key if name is names[0] else 0, base))
        if not names:
            self._shelter(node)

    def orphan(self, file: int) -> bool:
        """An open file that the cluster has deleted. Says whether anything is known of it."""
        store = self._store
        node = store.find(file)
        if node is None:
            return store.aliases.inward(file) != file
        self._estrange(node)
        node.inode, node.stale = replace(node.inode, links=0), False
        store.save(node)
        for name in store.names_of(node.key):
            store.put(Name(name.directory, name.name))
        return True

    def _estrange(self, node: Node) -> None:
        """The cluster no longer has it, but those who hold its id still mean this node."""
        provisional = PROVISIONAL + self._store.tick()
        self._store.aliases.move(node.id, provisional)
        node.inode, node.session = replace(node.inode, id=provisional), 0

    def _shelter(self, node: Node) -> None:
        store = self._store
        root = store.find(ROOT)
        assert root is not None
        name = (split_path(node.path) or [b"file"])[-1]
        folder = store.maybe(store.resolve(node.path.rpartition(b"/")[0]))
        directory = folder.key if folder and folder.inode.is_directory else root.key
        if not node.path or store.name(directory, name) != Name(directory, name):
            name = name[:200] + b"-%d" % store.tick()
        store.put(Name(directory, name, node.key))

    def follow(self, name: Name, directory: int, new_name: bytes) -> bool:
        """The file that was replaced here has moved in the cluster, so its successor moves too."""
        store = self._store
        there = store.name(directory, new_name)
        if there.node != there.base:
            return False
        store.put(Name(directory, new_name, name.node, name.base))
        store.put(Name(name.directory, name.name))
        return True

    def divert(self, name: Name, copy_name: bytes, note: ConflictNote) -> None:
        """The cluster keeps the name, and the node becomes a conflict copy beside it."""
        self.update(name.node, lambda node: setattr(node, "conflict", note))
        self._store.put(Name(name.directory, copy_name, name.node))
        self._vacate(name)

    def split(
        self, key: int, inode: Inode, directory: int, copy_name: bytes, note: ConflictNote
    ) -> None:
        """The cluster keeps the file, and what was written here becomes a new conflict copy."""
        store = self._store
        node = store.get(key)
        copy = store.new(replace(node.inode, id=0, links=1, version=0))
        copy.edited, copy.conflict, copy.dirty, copy.cut = True, note, node.dirty, node.cut
        store.content.hand_over(node, copy)
        if note.partial:
            copy.underlay, copy.have = inode.id, RangeSet(copy.dirty)
            copy.have.add(copy.inode.size if copy.cut is None else copy.cut, copy.inode.size)
        else:
            copy.cut, copy.dirty = 0, store.content.stored(copy)
        self._clean(node, inode, keep=False)
        node.attributes, node.stale = None, not note.partial
        store.save(node)
        store.save(copy)
        store.put(Name(directory, copy_name, copy.key))
