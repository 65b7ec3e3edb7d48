"""Offline work, one promise a test."""

import errno
import stat
from typing import ClassVar

from twisted.internet.defer import ensureDeferred

from pfs.client.paths import resolve
from pfs.client.volume import StoreOptions
from pfs.core import errors
from pfs.core.inode import Condition
from pfs.core.locks import Lock, LockKind
from pfs.wire.metadata.admin import Evict
from pfs.wire.metadata.names import Ownership
from tests.offline_rules import walk
from tests.simulation.cluster import SimTestCase
from tests.simulation.offline_node import add_offline_client
from tests.simulation.world import Latency

LEASE = 2.0
KIB = 1024
TEXT = bytes(range(1, 251)) * 40


class _Case(SimTestCase):
    cluster_settings: ClassVar = {}
    settings: ClassVar = {}

    def setUp(self):
        self.sim = self.cluster(data_servers=2, lease=LEASE, **self.cluster_settings)
        self.do = self.sim.run
        self.other = self.sim.client("other")
        self.do(self.other.store("/f", TEXT))
        self.node = add_offline_client(self.sim, "laptop", **self.settings)

    @property
    def laptop(self):
        return self.node.program

    def fails(self, kind, work):
        return self.assertRaises(kind, self.do, work)

    def there(self):
        return self.do(walk(self.other, ""))

    def id_of(self, path):
        return self.do(resolve(self.node.volume, path.encode())).file

    def lose_cluster(self):
        self.sim.partition("laptop")
        self.sim.until(lambda: not self.node.online, 2 * LEASE)

    def come_back(self):
        self.sim.heal()
        self.sim.until(lambda: self.node.online, 5 * LEASE)

    def crash_offline(self):
        self.sim.partition("laptop")
        self.do(self.sim.restart("laptop"))


class Reading(_Case):
    def test_what_was_never_cached_is_an_error_at_once_that_mentions_pin(self):
        self.do(self.other.mkdir("/unseen"))
        file = self.do(self.laptop.open("/f"))
        self.do(file.pread(100, 0))
        self.do(self.laptop.disconnect())
        began = self.sim.world.time
        self.assertEqual(self.do(file.pread(100, 0)).data, TEXT[:100])
        for work in (
            lambda: file.pread(100, 50),
            lambda: self.laptop.fetch("/f"),
            lambda: self.laptop.listdir("/unseen"),
            lambda: self.laptop.stat("/unseen/x"),
            lambda: self.laptop.rmdir("/unseen"),
        ):
            self.assertIn("pfs pin", self.fails(errors.NotCached, work()).message)
        self.fails(FileNotFoundError, self.laptop.stat("/absent"))
        self.assertLess(self.sim.world.time - began, 0.5)

    def test_a_write_beyond_anothers_bytes_does_not_make_them_zeros(self):
        file = self.do(self.laptop.open("/f", "r+"))
        self.do(self.do(self.other.open("/f", "a")).append(b"theirs"))
        self.do(file.append(b"mine"))
        self.lose_cluster()
        self.fails(errors.NotCached, file.pread(6, len(TEXT)))
        self.assertEqual(self.do(file.pread(9, len(TEXT) + 6)).data, b"mine")

    def test_a_pinned_tree_stays_current_by_itself(self):
        self.do(self.other.mkdir("/p"))
        self.do(self.laptop.pin("/p"))
        self.do(self.other.mkdir("/elsewhere"))
        self.do(self.other.store("/elsewhere/big", TEXT * 120))
        self.do(self.other.rename("/elsewhere", "/p/moved"))
        self.do(self.other.store("/p/a", b"one"))
        self.do(self.other.store("/p/a", b"two"))
        self.sim.advance(30)
        self.crash_offline()
        expected = {"/a": b"two", "/moved": None, "/moved/big": TEXT * 120}
        self.assertEqual(self.do(walk(self.laptop, "/p")), expected)

    def test_a_pinned_file_keeps_its_old_version_until_the_new_one_is_whole(self):
        self.do(self.laptop.pin("/f"))
        self.sim.partition("laptop", *self.sim.data)
        self.do(self.other.store("/f", b"new"))
        self.sim.advance(1)
        self.do(self.laptop.stat("/f"))
        self.lose_cluster()
        self.assertEqual(self.do(self.laptop.fetch("/f")), TEXT)

    def test_a_name_goes_when_its_file_was_replaced_and_then_deleted(self):
        self.do(self.laptop.pin("/"))
        self.do(self.laptop.disconnect())
        self.do(self.other.store("/f", b"new"))
        self.do(self.other.delete("/f"))
        self.do(self.laptop.reconnect())
        self.do(self.laptop.disconnect())
        self.assertEqual(self.do(self.laptop.listdir()), [])

    def test_news_of_anothers_change_counts_even_if_a_call_here_overtook_it(self):
        self.do(self.laptop.fetch("/f"))
        self.do(self.laptop.disconnect())
        self.do(self.do(self.other.open("/f", "w")).close())
        page = self.do(self.sim.node("other").volume.events(0, b"/", False))
        disk = self.node.volume.presence.disk
        self.do(disk.run(lambda: disk.mirror.follow(page.events, {page.events[-1].file}, 0)))
        self.assertEqual(self.do(self.laptop.fetch("/f")), b"")

    def test_a_name_that_was_only_assumed_free_is_not_reported_absent(self):
        self.do(self.other.mkdir("/unseen"))
        self.do(self.other.store("/unseen/x", b"theirs"))
        self.do(self.laptop.disconnect())
        self.do(self.do(self.laptop.open("/unseen/x", "x")).append(b"mine"))
        self.assertEqual(len(self.do(self.laptop.reconnect()).conflicts), 1)
        self.do(self.laptop.disconnect())
        self.fails(errors.NotCached, self.laptop.stat("/unseen/x"))

    def test_a_clean_copy_is_refreshed_on_return(self):
        self.do(self.laptop.fetch("/f"))
        self.do(self.laptop.disconnect())
        self.do(self.other.store("/f", b"new"))
        self.assertEqual(self.do(self.laptop.reconnect()).refreshed, 1)
        self.do(self.laptop.disconnect())
        self.assertEqual(self.do(self.laptop.fetch("/f")), b"new")

    def test_a_pin_made_offline_is_fetched_on_return(self):
        self.do(self.laptop.disconnect())
        self.fails(errors.NotCached, self.laptop.pin("/f"))
        self.do(self.laptop.reconnect())
        self.do(self.laptop.disconnect())
        self.assertEqual(self.do(self.laptop.fetch("/f")), TEXT)
        self.do(self.laptop.unpin("/f"))
        self.fails(FileNotFoundError, self.laptop.unpin("/f"))

    def test_damage_on_the_local_disk_is_an_error_and_is_mended(self):
        self.do(self.laptop.pin("/f"))
        self.do(self.laptop.disconnect())
        self.node.home.database.execute("UPDATE blocks SET data = CAST(data || x'01' AS BLOB)")
        file = self.do(self.laptop.open("/f"))
        self.fails(errors.Damaged, file.pread(10, 0))
        self.do(self.laptop.reconnect())
        self.do(self.laptop.disconnect())
        self.assertEqual(self.do(file.pread(10, 0)).data, TEXT[:10])


class LongAbsence(_Case):
    cluster_settings: ClassVar = {"tombstone_lifetime": 10.0}

    def test_no_deleted_file_returns_after_the_feed_has_expired(self):
        self.do(self.other.store("/g", b"g"))
        self.do(self.laptop.pin("/"))
        self.do(self.laptop.disconnect())
        self.do(self.laptop.store("/mine", b"mine"))
        self.do(self.other.delete("/g"))
        self.do(self.do(self.other.open("/f", "w")).close())
        self.sim.advance(60)
        self.do(self.laptop.reconnect())
        self.do(self.laptop.disconnect())
        self.assertEqual(self.there(), {"/f": b"", "/mine": b"mine"})
        self.assertEqual(self.do(walk(self.laptop, "")), self.there())


class Writing(_Case):
    def test_only_changed_bytes_travel_and_the_file_keeps_its_links_and_handles(self):
        other = self.sim.node("other").volume
        self.do(other.link(self.id_of("/f"), 1, b"second"))
        theirs = self.do(self.other.open("/f"))
        self.do(self.laptop.pin("/"))
        self.do(self.laptop.disconnect())
        file = self.do(self.laptop.open("/f", "r+"))
        self.do(file.pwrite(b"new", 5000))
        modified_ns = self.do(file.stat()).modified_ns
        fetched = self.laptop.stats().bytes_fetched
        report = self.do(self.laptop.reconnect())
        self.assertEqual((report.applied, report.bytes_sent, report.conflicts), (1, 3, ()))
        self.assertEqual(self.laptop.stats().bytes_fetched, fetched)
        self.assertEqual(self.do(theirs.pread(3, 5000)).data, b"new")
        self.assertEqual(self.do(self.other.fetch("/second"))[5000:5003], b"new")
        self.assertEqual(self.do(theirs.stat()).modified_ns, modified_ns)

    def test_the_server_refuses_a_change_against_an_old_version(self):
        before = self.do(self.other.stat("/f"))
        self.do(self.do(self.other.open("/f", "r+")).pwrite(b"still in a cache", 0))
        online = self.node.volume.presence.connected.online
        self.fails(errors.VersionChanged, online.patch(before.id, Condition(before.version)))

    def test_a_file_that_was_cut_and_grew_again_has_zeros_there(self):
        self.do(self.laptop.stat("/f"))
        self.do(self.laptop.disconnect())
        file = self.do(self.laptop.open("/f", "r+"))
        self.do(file.truncate(10))
        self.do(file.pwrite(b"end", 3000))
        self.do(self.laptop.reconnect())
        self.assertEqual(self.there(), {"/f": TEXT[:10] + bytes(2990) + b"end"})

    def test_a_partial_conflict_copy_lies_over_the_servers_content_and_says_so(self):
        self.do(self.laptop.disconnect())
        self.do(self.do(self.laptop.open("/f", "r+")).pwrite(b"mine", 10))
        self.do(self.do(self.other.open("/f", "r+")).pwrite(b"theirs", 0))
        report = self.do(self.laptop.reconnect())
        (copy,) = self.do(self.other.conflicts())
        self.assertEqual((copy.partial, copy.original, report.bytes_sent), (True, "/f", 4))
        self.assertEqual(self.there()[copy.path], b"theirs" + TEXT[6:10] + b"mine" + TEXT[14:])

    def test_part_of_a_deleted_file_comes_back_only_as_a_partial_copy(self):
        self.do(self.laptop.disconnect())
        self.do(self.do(self.laptop.open("/f", "r+")).pwrite(b"mine", 0))
        self.do(self.other.delete("/f"))
        self.do(self.laptop.reconnect())
        (copy,) = self.do(self.other.conflicts())
        self.assertTrue(copy.partial)
        self.assertEqual(self.there(), {copy.path: b"mine".ljust(len(TEXT), b"\0")})

    def test_modes_and_times_are_carried_over(self):
        self.do(self.laptop.disconnect())
        self.do(self.laptop.mkdir("/d", mode=0o700))
        self.do(self.laptop.store("/d/x", b"x", mode=0o755, modified_ns=7))
        self.do(self.laptop.set_attributes("/f", mode=0o600, modified_ns=9))
        self.do(self.laptop.reconnect())
        found = [self.do(self.other.stat(path)) for path in ("/d", "/d/x", "/f")]
        self.assertEqual([stat.S_IMODE(it.mode) for it in found], [0o700, 0o755, 0o600])
        self.assertEqual([it.modified_ns for it in found[1:]], [7, 9])

    def test_an_offline_fsync_survives_a_crash(self):
        self.lose_cluster()
        file = self.do(self.laptop.open("/n", "w"))
        self.do(file.pwrite(b"synced", 0))
        self.do(file.fsync())
        self.crash_offline()
        self.assertEqual(self.do(self.laptop.fetch("/n")), b"synced")
        self.come_back()
        self.assertEqual(self.there()["/n"], b"synced")

    def test_a_client_may_begin_its_life_offline(self):
        self.sim.crash("meta-1")
        new = add_offline_client(self.sim, "new")
        self.do(self.do(new.program.open("/n", "w")).append(b"early"))
        self.sim.restart("meta-1")
        self.do(new.program.reconnect())
        self.assertEqual(self.there()["/n"], b"early")

    def test_a_clients_own_writes_before_a_crash_are_no_conflict(self):
        file = self.do(self.laptop.open("/f", "w"))
        self.do(file.append(b"one "))
        self.do(file.fsync())
        self.crash_offline()
        self.do(self.do(self.laptop.open("/f", "a")).append(b"two"))
        self.come_back()
        self.assertEqual(self.there(), {"/f": b"one two"})

    def test_a_full_cluster_keeps_the_client_offline_and_says_why(self):
        self.do(self.laptop.disconnect())
        self.do(self.laptop.store("/n", TEXT))
        for server in self.sim.data:
            self.sim.fill(server)
        self.assertEqual(self.fails(errors.NoSpace, self.laptop.reconnect()).filename, "/n")
        self.assertEqual(self.do(self.laptop.fetch("/n")), TEXT)
        for server in self.sim.data:
            self.sim.fill(server, False)
        self.sim.until(lambda: self.node.online)
        self.assertEqual(self.there()["/n"], TEXT)

    def test_a_writer_that_never_rests_does_not_keep_the_client_offline(self):
        self.do(self.laptop.disconnect())
        for number in range(70):
            self.do(self.laptop.store(f"/n{number}", b"n"))
        file, lines = self.do(self.laptop.open("/log", "a")), []

        async def write():
            while not self.node.online:
                lines.append(b"%d\n" % len(lines))
                await file.append(lines[-1])
            await file.close()

        self.sim.network.latency = Latency(0.1)
        writing = ensureDeferred(write())
        self.do(self.laptop.reconnect())
        self.do(writing)
        self.assertEqual(self.do(self.other.fetch("/log")), b"".join(lines))


class Going(_Case):
    settings: ClassVar = {"cache_size": 4 * KIB}

    def test_a_blip_shorter_than_the_lease_costs_nothing(self):
        session = self.node.volume.presence.connection.session
        self.sim.reset_connections("laptop")
        self.sim.advance(LEASE)
        self.sim.pause("laptop")
        self.sim.advance(3 * LEASE)
        self.sim.resume("laptop")
        self.sim.advance(LEASE)
        self.assertEqual(self.node.volume.presence.connection.session, session)

    def test_unsent_bytes_of_an_evicted_session_go_to_the_journal(self):
        file = self.do(self.laptop.open("/f", "r+"))
        self.do(file.pwrite(b"unsent", 0))
        self.sim.ask(Evict(self.node.volume.presence.connection.session))
        self.sim.advance(2 * LEASE)
        self.do(file.close())
        self.assertEqual(self.there(), {"/f": b"unsent" + TEXT[6:]})

    def test_a_new_file_that_has_this_clients_last_write_is_not_taken_for_its_copy(self):
        self.do(self.laptop.pin("/f"))
        handle = self.do(self.node.volume.open(self.id_of("/f"), True))
        self.do(handle.write(0, b"mine"))
        self.do(handle.flush())
        self.lose_cluster()
        self.do(handle.close())
        saved = self.do(self.other.fetch("/f"))[:100] + b"theirs" + TEXT[106:]
        self.do(self.other.store("/saving", saved))
        self.do(self.other.rename("/saving", "/f"))
        self.sim.heal()
        self.do(self.laptop.reconnect())
        self.do(self.laptop.disconnect())
        self.assertEqual((saved[:4], list(self.there())), (b"mine", ["/f"]))
        self.assertEqual(self.do(self.laptop.fetch("/f")), saved)

    def test_damage_on_the_local_disk_costs_no_unsent_bytes(self):
        expected = bytearray(TEXT * 8)
        self.do(self.other.store("/f", bytes(expected)))
        file = self.do(self.laptop.open("/f", "r+"))
        for offset in (0, 70 * KIB):
            self.do(file.pwrite(b"unsent", offset))
            expected[offset : offset + 6] = b"unsent"
        self.sim.partition("laptop")
        self.sim.advance(0.2)
        self.node.home.database.execute("UPDATE blocks SET data = x'00' WHERE number = 1")
        self.lose_cluster()
        self.do(file.close())
        self.come_back()
        self.assertEqual(list(self.there()), ["/f"])
        self.assertEqual(self.there()["/f"], expected)

    def test_a_call_in_flight_when_the_cluster_vanishes_takes_effect_once(self):
        async def work(top):
            await self.laptop.mkdir(top)
            async with await self.laptop.open(f"{top}/a", "x") as file:
                await file.append(TEXT[:6000])
                await file.truncate(5000)
            await self.laptop.store(f"{top}/b", b"b")
            await self.laptop.rename(f"{top}/b", f"{top}/c")
            await self.laptop.rename(f"{top}/c", f"{top}/d")
            await self.laptop.store(f"{top}/e", b"e")
            await self.laptop.delete(f"{top}/e")

        def requests():
            return self.laptop.stats().metadata_requests + self.laptop.stats().data_requests

        for point in range(1, 40):
            top, last = f"/{point}", requests() + point
            working = ensureDeferred(work(top))
            self.sim.until(lambda last=last, it=working: requests() >= last or it.called)
            for server in (*self.sim.metas, *self.sim.data):
                self.sim.network.cut(server.name, "laptop")
            self.do(working)
            self.sim.heal()
            self.do(self.laptop.reconnect())
            self.assertEqual(self.do(walk(self.other, top)), {"/a": TEXT[:5000], "/d": b"b"}, top)

    def test_locks_are_refused_offline_and_writes_under_a_lost_one_are_never_replayed(self):
        volume, lock = self.node.volume, Lock(1, LockKind.EXCLUSIVE)
        handle = self.do(volume.open(self.id_of("/f"), True))
        self.do(handle.set_lock(lock, False))
        self.do(handle.write(0, b"locked"))
        self.lose_cluster()
        self.assertEqual(self.fails(errors.PFSError, handle.read(0, 1)).errno, errno.EIO)
        self.fails(errors.NoLocks, self.do(volume.open(handle.file, True)).set_lock(lock, False))
        self.come_back()
        (copy,) = self.do(self.other.conflicts())
        self.assertEqual(self.there(), {"/f": TEXT, copy.path: b"locked" + TEXT[6:]})


class Identity(_Case):
    def test_ids_and_handles_outlive_going_and_coming(self):
        self.do(self.laptop.disconnect())
        self.do(self.laptop.mkdir("/d"))
        file = self.do(self.laptop.open("/d/n", "w+"))
        ids = self.id_of("/d"), self.id_of("/d/n")
        for round_ in range(3):
            self.do(file.append(b"off "))
            self.do(self.laptop.reconnect())
            self.do(file.append(b"on "))
            self.assertEqual(self.do(self.other.fetch("/d/n")), b"off on " * (round_ + 1))
            self.assertEqual(self.do(self.node.volume.lookup(ids[0], b"n")).file, ids[1])
            self.assertEqual(self.do(self.node.volume.stat(ids[1])).id, ids[1])
            self.do(self.laptop.disconnect())

    def test_an_open_file_outlives_its_last_name_on_either_side(self):
        self.do(self.laptop.pin("/f"))
        self.do(self.laptop.disconnect())
        old, new = self.do(self.laptop.open("/f")), self.do(self.laptop.open("/n", "w+"))
        self.do(self.laptop.delete("/n"))
        self.do(self.other.delete("/f"))
        self.sim.advance(1)
        self.do(self.laptop.reconnect())
        self.do(new.pwrite(b"nameless", 0))
        self.assertEqual(self.do(new.pread(9, 0)).data, b"nameless")
        self.assertEqual(self.do(old.pread(9, 0)).data, TEXT[:9])
        self.assertEqual(self.there(), {})

    def test_observers_hear_of_going_and_of_what_was_read_meanwhile(self):
        heard = []

        class Observer:
            def __getattr__(self, name):
                return lambda *arguments: heard.append((name, *arguments[:1]))

        self.node.volume.observers.append(Observer())
        file, number = self.do(self.laptop.open("/f")), self.id_of("/f")
        self.do(file.pread(9, 0))
        self.do(self.laptop.disconnect())
        self.assertLessEqual({("coverage_lost",), ("data_changed", number)}, set(heard))
        self.do(file.pread(9, 0))
        heard.clear()
        self.do(self.laptop.reconnect())
        self.assertIn(("data_changed", number), heard)

    def test_a_store_goes_on_through_going_and_coming(self):
        draft = self.do(self.node.volume.begin_store(1, b"n", StoreOptions(Ownership(0, 0))))
        self.do(draft.write(0, b"on "))
        self.do(self.laptop.disconnect())
        self.do(draft.write(3, b"off"))
        self.do(self.laptop.reconnect())
        self.do(draft.finish())
        self.assertEqual(self.there()["/n"], b"on off")


class Limits(_Case):
    settings: ClassVar = {"offline_size": 400 * KIB}
    cluster_settings: ClassVar = {"block_size": 16 * KIB, "stripe_unit": 64 * KIB}

    def test_cached_bytes_make_room_and_pinned_and_unsent_ones_stay(self):
        self.do(self.laptop.pin("/f"))
        for number in range(8):
            self.do(self.other.store(f"/{number}", TEXT * 8))
            self.do(self.laptop.fetch(f"/{number}"))
        self.do(self.laptop.store("/large", TEXT * 60))
        self.do(self.laptop.disconnect())
        self.assertLess(self.node.volume.presence.disk.store.used_bytes(), 420 * KIB)
        self.fails(errors.NotCached, self.laptop.fetch("/0"))
        self.do(self.laptop.store("/unsent", TEXT * 25))
        error = self.fails(errors.NoSpace, self.laptop.store("/more", TEXT * 25))
        self.assertIn("offline_size", error.message)
        self.assertEqual(self.do(self.laptop.fetch("/f")), TEXT)
        self.do(self.laptop.reconnect())
        self.assertEqual(self.do(self.other.fetch("/unsent")), TEXT * 25)

    def test_a_pin_that_does_not_fit_is_refused(self):
        self.do(self.other.store("/large", TEXT * 60))
        self.fails(errors.NoSpace, self.laptop.pin("/large"))
        self.fails(FileNotFoundError, self.laptop.unpin("/large"))

    def test_a_full_local_disk_is_an_error_and_spoils_no_copy(self):
        database = self.node.home.database
        self.do(self.laptop.fetch("/f"))
        file = self.do(self.laptop.open("/f", "r+"))
        self.sim.advance(1)
        database.execute("PRAGMA max_page_count = 1")
        self.do(file.pwrite(TEXT[1:] * 9, 0))
        self.do(file.fsync())
        self.do(self.laptop.disconnect())
        self.fails(errors.NotCached, file.pread(5, 0))
        self.fails(errors.NoSpace, self.laptop.store("/n", TEXT * 9))
        database.execute("PRAGMA max_page_count = 1000000")
        self.do(self.laptop.reconnect())
        self.assertEqual(self.there(), {"/f": TEXT[1:] * 9})


class Cost(_Case):
    def test_a_disconnected_client_is_idle(self):
        self.do(self.laptop.disconnect())
        self.sim.advance(1)
        jobs = []
        self.patch(self.node.volume.presence.disk, "run", jobs.append)
        self.sim.advance(100)
        self.assertEqual(jobs, [])

    def test_returning_costs_no_request_for_an_unchanged_file(self):
        def requests_to_return():
            self.do(self.laptop.disconnect())
            self.do(self.laptop.store("/f", b"changed"))
            before = self.laptop.stats().metadata_requests
            self.do(self.laptop.reconnect())
            return self.laptop.stats().metadata_requests - before

        self.do(self.laptop.pin("/"))
        few = requests_to_return()
        for number in range(60):
            self.do(self.other.create(f"/{number}"))
        self.assertLessEqual(requests_to_return(), few + 3)
