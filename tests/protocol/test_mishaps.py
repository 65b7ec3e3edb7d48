"""A fault at an awkward moment, and whether the application hears of it."""

import errno
import io

from pfs.core.errors import Invalid
from pfs.core.limits import KIB
from pfs.core.locks import Lock, LockKind
from pfs.wire.metadata.admin import Evict
from pfs.wire.metadata.names import Attributes
from tests.protocol.sharing import SharingTestCase


class InterruptionTests(SharingTestCase):
    def test_a_revoke_that_loses_its_connection_loses_no_size(self):
        self.begin(data_servers=1)
        file, other = self.open(self.a), self.open(self.b)
        self.do(file.pwrite(b"abc", 0))
        self.sim.pause("data-1")
        truncation = self.still_waiting(other.truncate(9), 0.1)
        truncation.cancel()
        self.failureResultOf(truncation)
        self.sim.restart("meta-1")
        self.sim.advance(1)
        self.sim.resume("data-1")
        self.sim.advance(1)
        self.assertEqual([self.do(it.stat()).size for it in (file, other)], [3, 3])

    def test_a_read_does_not_join_a_fetch_that_has_given_up(self):
        self.begin(b"x" * 16 * KIB, data_servers=2)
        file = self.open(self.a, "r")
        first = self.sim.node("a").volume._table.files[self.file_id].recipe.slots[0][0]
        near, far = sorted(self.sim.status().servers, key=lambda it: it.id != first)
        self.sim.crash(far.name)
        self.sim.pause(near.name)
        self.fails(file.pread(4 * KIB, 0, timeout=0.1), TimeoutError)
        self.sim.advance(0.5)
        joining = self.still_waiting(file.pread(KIB, 3 * KIB), 0.5)
        self.sim.resume(near.name)
        self.sim.restart(far.name)
        self.assertEqual(self.do(joining).data, b"x" * KIB)

    def test_a_report_that_is_repeated_after_a_restart_does_not_turn_the_time_back(self):
        self.begin()
        self.do(self.open(self.a).pwrite(b"early", 0))
        self.sim.advance(5)
        file = self.open(self.b)
        self.do(file.pwrite(b"later", 0))
        self.do(file.close())
        before = self.do(self.b.stat("/f")).modified_ns
        self.do(self.sim.restart("meta-1"))
        self.sim.advance(5)
        self.assertEqual(self.do(self.b.stat("/f")).modified_ns, before)

    def test_a_holder_whose_cache_is_full_of_bytes_for_a_server_that_is_down_is_not_evicted(self):
        self.begin(client={"cache_size": 2 * KIB}, data_servers=2, stripe_width=1)
        stuck, file = self.do(self.a.open("/g", "w")), self.open(self.a)
        own = self.sim.node("a").volume._table.files[self.file_id].recipe.slots[0]
        (down,) = (it.name for it in self.sim.status().servers if it.id not in own)
        self.sim.crash(down)
        self.do(stuck.pwrite(bytes(2 * KIB), 0))
        write = self.still_waiting(file.pwrite(b"new", 0), 1)
        fetch = self.still_waiting(self.b.fetch("/f"), 45)
        self.sim.restart(down)
        self.do(write)
        self.assertEqual(self.do(fetch), b"new")
        self.do(stuck.close())

    def test_a_second_eviction_during_the_rescue_loses_nothing(self):
        self.begin(b"0123456789")
        volume = self.sim.node("a").volume
        self.do(self.open(self.a).pwrite(b"AA", 2))
        snapshot = volume.snapshot

        def evicted_first(file):
            volume.snapshot = snapshot
            meta = self.sim.node("meta-1").program.leader()
            meta.sessions.evict(meta.sessions.sessions[volume.meta.session], "again")
            return snapshot(file)

        volume.snapshot = evicted_first
        self.sim.ask(Evict(volume.meta.session))
        self.sim.advance(30)
        self.assertIs(volume.snapshot, snapshot)
        (conflict,) = self.do(self.b.conflicts())
        self.assertEqual(self.do(self.b.fetch(conflict.path)), b"01AA456789")

    def test_a_truncation_under_a_lock_is_not_sent_once_the_lock_is_lost(self):
        self.begin(b"kept")
        volume = self.sim.node("a").volume
        handle = self.do(volume.open(self.file_id, True))
        self.do(handle.set_lock(Lock(1, LockKind.EXCLUSIVE), wait=False))
        self.sim.partition("a")
        self.sim.ask(Evict(volume.meta.session))
        late = self.still_waiting(volume.set_attributes(self.file_id, Attributes(size=0)), 1)
        self.sim.heal()
        self.assertEqual(self.fails(late).errno, errno.EIO)
        self.assertEqual(
            self.fails(volume.set_attributes(self.file_id, Attributes(size=0))).errno, errno.EIO
        )
        self.assertEqual(self.do(self.b.fetch("/f")), b"kept")
        self.do(self.open(self.a).truncate(2))
        self.assertEqual(self.do(self.b.fetch("/f")), b"ke")


class ErrorDeliveryTests(SharingTestCase):
    def failed_write_back(self):
        self.begin(data_servers=1)
        file = self.open(self.a)
        self.sim.fill("data-1")
        self.do(file.pwrite(b"abc", 0))
        self.sim.advance(40)
        return file

    def test_closing_the_client_raises_what_no_open_file_has_reported(self):
        self.failed_write_back()
        self.assertEqual(self.fails(self.a.close()).errno, errno.ENOSPC)

    def test_closing_the_client_does_not_repeat_an_error(self):
        self.fails(self.failed_write_back().fsync())
        self.assertIsNone(self.do(self.a.close()))

    def test_closing_the_client_names_the_conflict_copy_of_an_open_file(self):
        self.begin()
        self.do(self.open(self.a).pwrite(b"abc", 0))
        self.sim.ask(Evict(self.sim.node("a").volume.meta.session))
        self.sim.advance(5)
        self.assertIn("/f.conflict-a-", self.fails(self.a.close()).strerror)

    def test_fsync_of_a_file_opened_for_reading_reports_the_flush_that_it_made(self):
        self.begin(data_servers=1)
        reading = self.open(self.a, "r")
        self.sim.fill("data-1")
        self.do(self.open(self.a).pwrite(b"abc", 0))
        self.assertEqual(self.fails(reading.fsync()).errno, errno.ENOSPC)

    def test_fsync_reports_a_power_loss_that_came_between_close_and_open(self):
        self.begin(data_servers=1)
        file = self.open(self.a)
        self.do(file.pwrite(b"abc", 0))
        self.do(file.close())
        self.sim.power_off("data-1")
        self.sim.restart("data-1")
        self.sim.advance(20)
        file = self.open(self.a, "r")
        self.assertIn("lost power", self.fails(file.fsync()).strerror)
        self.do(file.fsync())

    def test_closing_the_client_waits_for_as_long_as_bytes_move(self):
        self.begin(client={"timeout": 1})
        self.do(self.open(self.a).pwrite(b"x" * 3 * KIB, 0))
        for server in self.sim.data:
            self.sim.pause(server)
        closing = self.a.close()
        for server in self.sim.data:
            self.still_waiting(closing, 0.7)
            self.sim.resume(server)
        self.do(closing)
        self.assertEqual(self.do(self.b.fetch("/f")), b"x" * 3 * KIB)

    def test_a_file_can_be_closed_after_its_client(self):
        self.begin()
        file = self.open(self.a)
        self.do(file.pwrite(b"abc", 0))
        self.do(self.a.close())
        self.do(file.close())
        self.assertEqual(self.do(self.b.fetch("/f")), b"abc")


class ArgumentTests(SharingTestCase):
    def test_a_flag_may_be_any_true_or_false_value(self):
        self.begin()
        self.do(self.a.store("/g", b"", wait=0))
        self.fails(self.a.rename("/g", "/f", replace=None), FileExistsError)
        self.do(self.a.delete("/g", wait=1))

    def test_a_bad_timeout_is_refused_before_anything_is_done(self):
        self.begin()
        for timeout in float("nan"), "5":
            self.fails(self.a.delete("/f", timeout=timeout), Invalid)
        self.sim.advance(1)
        self.assertEqual(self.do(self.a.listdir(timeout=float("inf"))), ["f"])

    def test_a_source_with_nothing_to_read_yet_is_not_taken_to_have_ended(self):
        class Pipe(io.RawIOBase):
            def read(self, _):
                return chunks.pop(0)

        chunks = [b"half", None, b"the rest", b""]
        self.begin(b"old")
        self.fails(self.a.store("/f", Pipe()), BlockingIOError)
        self.assertEqual(self.do(self.b.fetch("/f")), b"old")

    def test_a_sink_whose_write_returns_nothing_gets_each_byte_once(self):
        class Sink:
            def write(self, data):
                assert not chunks
                chunks.append(bytes(data))

        chunks = []
        self.begin(b"abc")
        self.do(self.a.fetch("/f", Sink()))
        self.assertEqual(chunks, [b"abc"])
