"""A simulated cluster with the few questions that tests of repair keep asking."""

from random import Random

from pfs.data.records import SlotKey
from pfs.wire.metadata.admin import SetCopies
from tests.simulation.cluster import SimTestCase


def content(size, seed=0):
    return Random(seed).randbytes(size)


class CopiesTestCase(SimTestCase):
    def start(self, **options):
        self.sim = self.cluster(**{"copies": 2, "lease": 2.0, "repair_after": 20.0, **options})
        self.client = self.sim.client(timeout=30)
        return self.sim

    def store(self, path, size=10_000, **layout):
        data = content(size, seed=path)
        self.sim.run(self.client.store(path, data, **layout))
        return data

    def fetch(self, path):
        """Through a new client, whose cache is empty."""
        reader = self.sim.client(timeout=10)
        try:
            return self.sim.run(reader.fetch(path))
        finally:
            self.sim.stop(reader)

    def inode(self, path):
        file = self.sim.run(self.client.stat(path)).id
        return self.sim.run(self.meta.ledger.run(lambda tx: tx.inode(file)))

    @property
    def meta(self):
        return self.sim.metas[0].program.leader()

    def holders(self, path, slot=0):
        return [self.meta.roster.name_of(it) for it in self.inode(path).recipe.slots[slot]]

    def key(self, path, slot=0):
        return SlotKey(self.inode(path).id, slot)

    def remove_slot(self, server, path):
        key = self.key(path)
        self.sim.stop(server)
        disk = self.sim.node(server).disk
        disk.fuse.fit(None)
        disk.remove(key.path)
        self.sim.run(self.sim.restart(server))
        self.until_healthy()

    def set_copies(self, path, count):
        self.sim.ask(SetCopies(self.inode(path).id, count))

    def until_status(self, condition, seconds=120):
        for _ in range(seconds * 4):
            if condition(status := self.sim.status()):
                return status
            self.sim.advance(0.25)
        self.fail(f"still {status}\n" + "\n".join(self.sim.log[-30:]))

    def until_healthy(self, seconds=120):
        self.sim.advance(0.1)
        return self.until_status(lambda status: status.healthy, seconds)

    def states(self):
        return [(server.name, server.state) for server in self.sim.status().servers]

    def assert_each_copy_is(self, path, data):
        """Read the file with each server away in turn. Nothing may be left over on any."""
        self.sim.advance(1)
        recipe, file = self.inode(path).recipe, self.inode(path).id
        self.assertTrue(recipe.whole, recipe)
        for server in self.meta.roster.servers.values():
            owned = {slot for slot, holder in recipe.all_copies() if holder == server.id}
            present = {key.slot for key in self.sim.slots(server.name) if key.file == file}
            self.assertLessEqual(present, owned)
        self.assertEqual(self.fetch(path), data)
        for server in list(self.meta.roster.servers.values()) if recipe.copies > 1 else ():
            self.sim.stop(server.name)
            self.assertEqual(self.fetch(path), data)
            self.sim.run(self.sim.restart(server.name))
            self.until_healthy()
