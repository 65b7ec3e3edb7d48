"""Races that the simulator found, each told as a short story."""

from io import BytesIO

from twisted.internet.defer import CancelledError

from pfs.wire.metadata.admin import Evict
from tests.protocol.sharing import SharingTestCase

_TINY_CACHE = {"cache_size": 512}


class Fsync(SharingTestCase):
    def test_it_ends_though_another_client_has_truncated_the_file(self):
        self.begin(b"abcdef")
        mine, theirs = self.open(self.a), self.open(self.b)
        self.do(theirs.truncate(2))
        self.sim.advance(1)
        self.assertLess(self.seconds_for(mine.fsync()), 1)

    def test_it_covers_slots_that_another_client_has_made(self):
        self.begin()
        mine, theirs = self.open(self.a), self.open(self.b)
        self.do(theirs.pwrite(b"x" * 3000, 0))
        self.do(theirs.close())
        self.do(mine.fsync())
        self.assertEqual([node.program.counters["syncs"] for node in self.sim.data], [1, 1, 1])


class WriteLargerThanTheCache(SharingTestCase):
    def test_stat_sees_no_size_in_between(self):
        self.begin(client=_TINY_CACHE)
        mine, theirs = self.open(self.a), self.open(self.b)
        writing, sizes = mine.pwrite(b"x" * 20_000, 0), set()
        while not writing.called:
            sizes.update(self.do(file.stat()).size for file in (theirs, mine))
        self.assertEqual(sizes - {0}, {20_000})

    def test_the_size_does_not_go_back_if_it_is_cancelled(self):
        self.begin(client=_TINY_CACHE)
        mine, theirs = self.open(self.a), self.open(self.b)
        writing = mine.pwrite(b"x" * 20_000, 0)
        self.assertEqual(self.do(theirs.stat()).size, 20_000)
        writing.cancel()
        self.fails(writing, CancelledError)
        self.do(mine.close())
        self.assertEqual(len(self.read(theirs)), 20_000)


class ReadAhead(SharingTestCase):
    def test_a_reader_does_not_inherit_the_error_of_one_that_gave_up_on_a_server(self):
        content = bytes(range(256)) * 12
        self.begin(content)
        _, down, slow = (good[0] for good in self.do(self.a.stat("/f")).recipe.slots)
        file = self.open(self.a)
        self.sim.crash(down)
        self.sim.pause(slow)
        self.read(file, 1000)
        self.sim.advance(0.1)
        reading = file.pread(2000, 1024)
        self.sim.resume(slow)
        self.sim.restart(down)
        self.assertEqual(self.do(reading).data, content[1024:3024])


class EvictedWriter(SharingTestCase):
    def test_stat_gives_no_old_size_while_a_server_keeps_the_file_from_being_settled(self):
        self.begin(client={"flush_interval": 1000, **_TINY_CACHE})
        file = self.open(self.a)
        self.do(file.pwrite(b"x" * 700, 0))
        self.sim.advance(1)
        self.sim.crash(self.do(file.stat()).recipe.slots[2][0])
        self.sim.ask(Evict(self.sim.node(self.a).volume.meta.session))
        self.do(file.close())
        self.fails(self.b.stat("/f"), TimeoutError)
        self.sim.restart(next(node for node in self.sim.data if not node.alive))
        self.assertEqual(self.do(self.b.stat("/f")).size, 700)


class SlotThatWasNeverMade(SharingTestCase):
    def test_a_power_loss_does_not_make_it_with_an_old_generation(self):
        self.begin(b"abc", data_servers=2)
        file = self.open(self.a)
        full = self.do(file.stat()).recipe.slots[1][0]
        self.sim.fill(full)
        self.do(file.pwrite(b"x", 1024))
        self.fails(file.fsync())
        self.do(file.truncate(1))
        self.sim.power_off(full)
        self.sim.fill(full, False)
        self.sim.restart(full)
        self.sim.advance(5)
        self.assertEqual(self.do(self.b.fetch("/f")), b"a")


class FailedWrite(SharingTestCase):
    def test_its_own_client_does_not_fetch_the_torn_bytes_as_the_old_version(self):
        self.begin(b"old", data_servers=1)
        before = self.do(self.a.stat("/f")).version
        self.sim.fill("data-1")
        self.do(self.open(self.a).pwrite(b"x" * 10_000, 0))
        content = BytesIO()
        fetched = self.do(self.a.fetch("/f", content))
        self.assertGreater(fetched.version, before)
        self.assertEqual(content.getvalue(), self.do(self.b.fetch("/f")))


class Unsettled(SharingTestCase):
    def test_a_fetch_never_gives_new_bytes_the_version_of_old_ones(self):
        """The reader has its token, the report dies with the server, and the writer dies too."""
        self.begin(b"old", data_servers=1)
        old = self.do(self.b.stat("/f")).version
        self.do(self.open(self.a).pwrite(b"new", 0))
        reader = self.open(self.b, "r")
        self.assertEqual(self.read(reader, 1 << 63), b"new")
        self.sim.crash("a")
        self.sim.restart("meta-1")
        into = BytesIO()
        self.assertGreater(self.do(self.b.fetch("/f", into)).version, old)
        self.assertEqual(into.getvalue(), b"new")

    def test_after_a_power_loss_on_all_copies_only_one_of_them_counts(self):
        """Each may have kept other unsynced bytes, which must not come and go."""
        self.begin(data_servers=2, copies=2)
        file = self.open(self.a)
        self.do(file.pwrite(b"unsynced", 0))
        self.do(file.close())
        for name in ("data-1", "data-2"):
            self.sim.power_off(name)
        self.sim.advance(11)
        # This keeps the file from being settled before the test has looked.
        self.do(self.sim.node("a").volume.snapshot(self.file_id))
        self.sim.restart("data-1")
        self.sim.until(lambda: self.sim.node("data-1").serving)
        inode = self.do(self.sim.node("b").volume.describe(self.file_id))
        self.assertEqual(len(inode.recipe.slots[0]), 1)

    def test_a_read_that_spans_a_power_loss_shows_one_side_of_it(self):
        self.begin(data_servers=1, client={"cache_size": 4096})
        writer, reader = self.open(self.a), self.open(self.b, "r")
        self.do(writer.pwrite(b"x" * 40_000, 0))
        self.do(writer.close())
        self.read(reader, 1024, 20_480)
        self.sim.power_off("data-1")
        reading = self.still_waiting(reader.pread(40_000, 0), 1)
        self.sim.restart("data-1")
        self.assertEqual(self.do(reading).data, self.do(self.a.fetch("/f")))


class LateWrite(SharingTestCase):
    def test_it_does_not_bring_back_a_deleted_slot(self):
        self.begin(b"x", data_servers=2, copies=2)
        self.do(self.a.store("/f", b"connects to both servers"))
        self.sim.partition("a", "data-2")
        self.do(self.a.store("/f", b"one copy is given up"))
        self.do(self.b.delete("/f"))
        self.sim.advance(5)
        self.sim.heal()
        self.sim.advance(5)
        self.assertEqual(self.sim.slots("data-2"), [])
