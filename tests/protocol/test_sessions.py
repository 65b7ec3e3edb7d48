"""Leases, eviction, reclaiming and advisory locks, on virtual time. The lease is 10 s."""

import errno

from pfs.core.locks import Lock, LockKind
from pfs.wire.metadata.admin import Evict
from tests.protocol.sharing import SharingTestCase

EXCLUSIVE = Lock(1, LockKind.EXCLUSIVE)


class LeaseTests(SharingTestCase):
    def test_a_lapsed_session_keeps_its_tokens_until_someone_needs_them(self):
        self.begin()
        file = self.open(self.a)
        self.do(file.pwrite(b"mine", 0))
        self.sim.pause("a")
        self.do(self.b.store("/other", b"x"))
        self.sim.advance(600)
        self.sim.resume("a")
        self.do(file.close())
        self.assertEqual(self.do(self.b.fetch("/f")), b"mine")
        self.assertEqual(self.do(self.a.listdir("/")), ["f", "other"])

    def test_a_dead_holder_delays_others_by_about_one_lease(self):
        self.begin(b"old")
        self.do(self.open(self.a).pwrite(b"lost", 0))
        self.sim.crash("a")
        self.assertLess(self.seconds_for(self.b.fetch("/f")), 12)

    def test_a_dead_writers_flushed_bytes_count_towards_size_and_version(self):
        self.begin(client={"cache_size": 1024})
        version = self.do(self.b.stat("/f")).version
        self.do(self.open(self.a).pwrite(b"x" * 8192, 0))
        self.sim.advance(1)
        sent = self.a.stats().bytes_sent
        self.sim.crash("a")
        found = self.do(self.b.stat("/f"))
        self.assertEqual((found.size, found.version > version), (sent, True))
        self.assertEqual(self.do(self.b.fetch("/f")), b"x" * sent)

    def test_an_evicted_clients_bytes_go_to_one_conflict_copy_and_it_is_told(self):
        self.begin(b"0123456789")
        file = self.open(self.a)
        self.do(file.pwrite(b"AA", 2))
        self.sim.pause("a")
        other = self.open(self.b)
        self.do(other.pwrite(b"BBBB", 1))
        self.do(other.close())
        self.sim.resume("a")
        self.assertEqual(self.read(file), b"0BBBB56789")
        error = self.fails(file.fsync())
        (conflict,) = self.do(self.b.conflicts())
        self.assertEqual(
            (error.errno, conflict.original, conflict.partial), (errno.EIO, "/f", True)
        )
        self.assertIn(conflict.path, error.strerror)
        self.assertEqual(self.do(self.b.fetch(conflict.path)), b"0BAAB56789")
        self.do(file.pwrite(b"!", 0))
        self.do(file.close())
        self.assertEqual(self.do(self.b.fetch("/f")), b"!BBBB56789")

    def test_a_write_that_was_on_its_way_at_the_eviction_never_lands(self):
        self.begin(b"old", data_servers=1)
        file = self.open(self.a)
        self.read(file)
        self.sim.partition("a")
        self.do(file.pwrite(b"AAA", 0))
        closing = self.still_waiting(file.close(), 0.1)
        self.sim.pause("a")
        other = self.open(self.b)
        self.do(other.pwrite(b"BBB", 0))
        self.do(other.close())
        self.sim.heal()
        self.sim.advance(5)
        self.sim.resume("a")
        self.assertIn("conflict-a-", self.fails(closing).strerror)
        self.assertEqual(self.do(self.sim.client("c").fetch("/f")), b"BBB")

    def test_an_append_that_an_eviction_cut_off_fails_though_another_call_took_the_error(self):
        self.begin(data_servers=1, client={"cache_size": 1024})
        file = self.open(self.a)
        self.do(file.pwrite(b"first", 0))
        self.sim.partition("a", "data-1")
        calls = [self.still_waiting(it, 0.1) for it in (file.fsync(), file.append(b"x" * 5000))]
        self.do(self.b.fetch("/f"))
        self.sim.heal()
        for call in calls:
            self.assertIn("conflict-a-", self.fails(call).strerror)
        self.assertEqual(self.do(self.b.fetch("/f")), b"")

    def test_a_holder_that_renews_but_cannot_flush_is_fenced(self):
        self.begin(b"old", data_servers=1)
        self.do(self.open(self.a).pwrite(b"new", 0))
        self.sim.partition("a", "data-1")
        self.assertEqual(self.do(self.b.fetch("/f")), b"old")

    def test_a_holder_is_not_fenced_for_a_server_that_is_down(self):
        self.begin(b"old", data_servers=1, client={"timeout": 300})
        self.do(self.open(self.a).pwrite(b"new", 0))
        self.sim.crash("data-1")
        reading = self.still_waiting(self.b.fetch("/f"), 100)
        self.sim.restart("data-1")
        self.assertEqual(self.do(reading), b"new")

    def test_an_administrator_can_evict_a_live_session(self):
        self.begin(b"old")
        file = self.open(self.a)
        self.do(file.pwrite(b"new", 0))
        (session,) = [it.session for it in self.sim.status().clients if it.name == "a"]
        self.sim.ask(Evict(session))
        self.assertEqual(self.do(self.b.fetch("/f")), b"old")
        self.assertIn("conflict-a-", self.fails(file.close()).strerror)


class RestartTests(SharingTestCase):
    def test_the_grace_period_ends_as_soon_as_all_are_back(self):
        self.begin(b"old")
        self.do(self.open(self.a).pwrite(b"new", 0))
        self.sim.restart("meta-1")
        self.assertLess(self.seconds_for(self.b.stat("/f")), 2)
        self.assertEqual(self.do(self.b.fetch("/f")), b"new")

    def test_nothing_is_granted_while_an_absentee_may_trust_its_cache(self):
        self.begin(b"old")
        reader = self.open(self.a, "r")
        self.read(reader)
        self.sim.partition("a")
        self.sim.restart("meta-1")
        self.do(self.still_waiting(self.b.store("/f", b"new"), 9))
        self.fails(reader.pread(3, 0, timeout=1), TimeoutError)

    def test_a_change_whose_answer_was_lost_takes_effect_once(self):
        self.begin()
        self.sim.partition("meta-1", "a", one_way=True)
        renaming = self.still_waiting(self.a.rename("/f", "/g"), 1)
        self.assertEqual(self.do(self.b.listdir("/")), ["g"])
        self.do(self.b.create("/f"))
        self.sim.restart("meta-1")
        self.sim.heal()
        self.do(renaming)
        self.assertEqual(self.do(self.a.listdir("/")), ["f", "g"])

    def test_a_store_whose_answer_was_lost_succeeds_though_its_file_was_replaced_since(self):
        self.begin(b"old", data_servers=1)
        server = self.sim.node("meta-1").program.leader()
        before = server.requests["FinishStore"]
        storing = self.a.store("/f", b"mine")
        self.sim.until(lambda: server.requests["FinishStore"] > before)
        self.sim.partition("meta-1", "a", one_way=True)
        self.sim.advance(1)
        self.do(self.b.store("/f", b"theirs"))
        self.sim.heal()
        self.assertEqual(self.do(storing).size, 4)
        self.sim.advance(5)
        self.assertEqual(
            (self.do(self.a.fetch("/f")), len(self.sim.slots("data-1"))), (b"theirs", 1)
        )

    def test_bytes_that_a_power_loss_may_have_cost_are_reported(self):
        self.begin(data_servers=1, client={"flush_interval": 1})
        file = self.open(self.a)
        self.do(file.pwrite(b"abc", 0))
        self.sim.until(lambda: self.a.stats().bytes_sent)
        self.sim.power_off("data-1")
        self.sim.restart("data-1")
        self.assertIn("lost power", self.fails(file.fsync()).strerror)

    def test_stat_of_a_file_that_is_being_settled_counts_what_writers_reported_meanwhile(self):
        self.begin(data_servers=2, client={"flush_interval": 1000})
        slots = self.do(self.a.stat("/f")).recipe.slots
        self.do(self.open(self.b).pwrite(b"dead", 0))
        self.do(self.open(self.a).pwrite(b"live", 100))
        self.sim.crash(slots[1][0])
        self.sim.crash("b")
        asking = self.still_waiting(self.sim.client("c").stat("/f"), 30)
        self.sim.restart(slots[1][0])
        self.assertEqual(self.do(asking).size, 104)

    def test_a_timeout_names_the_server_that_is_down(self):
        self.begin(b"x", data_servers=1)
        self.sim.crash("data-1")
        self.assertIn("data-1", self.fails(self.a.fetch("/f", timeout=3), TimeoutError).strerror)
        self.sim.crash("meta-1")
        self.assertIn("meta-1", self.fails(self.a.mkdir("/d", timeout=3), TimeoutError).strerror)


class LockTests(SharingTestCase):
    def handles(self):
        self.begin()
        return [self.do(self.sim.node(it).volume.open(self.file_id, True)) for it in "ab"]

    def test_locks_are_reclaimed_after_a_restart(self):
        one, other = self.handles()
        self.do(one.set_lock(EXCLUSIVE, wait=False))
        self.sim.restart("meta-1")
        self.fails(other.set_lock(EXCLUSIVE, wait=False), BlockingIOError)
        waiting = self.still_waiting(other.set_lock(EXCLUSIVE, wait=True), 100)
        self.do(one.close())
        self.do(waiting)

    def test_a_client_that_has_lost_a_lock_gets_eio_on_that_file(self):
        one, other = self.handles()
        self.do(one.set_lock(EXCLUSIVE, wait=False))
        self.sim.pause("a")
        self.do(other.set_lock(EXCLUSIVE, wait=True))
        self.sim.resume("a")
        for _ in range(2):
            self.assertEqual(self.fails(one.write(0, b"x")).errno, errno.EIO)
            self.assertEqual(self.fails(one.read(0, 1)).errno, errno.EIO)
