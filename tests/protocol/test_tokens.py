"""Each rule of tokens, between production clients and servers."""

import errno

from twisted.internet.defer import gatherResults

from pfs.core.errors import VersionChanged
from tests.protocol.sharing import SharingTestCase


class TokenTests(SharingTestCase):
    def test_the_first_client_gets_the_whole_file(self):
        self.begin()
        file = self.open(self.a)
        self.assertEqual(self.tokens(), [("a", "write", 0, None)])
        self.assertEqual(self.do(file.pwrite(b"x", 5000)), (1, True))

    def test_a_newcomer_further_on_gets_the_rest(self):
        self.begin()
        self.do(self.open(self.a).pwrite(b"a", 100))
        self.do(self.open(self.b).pwrite(b"b", 700))
        self.assertEqual(self.tokens(), [("a", "write", 0, 700), ("b", "write", 700, None)])

    def test_a_newcomer_further_back_gets_the_beginning(self):
        self.begin()
        self.do(self.open(self.a).pwrite(b"a", 700))
        self.do(self.open(self.b).pwrite(b"b", 100))
        self.assertEqual(self.tokens(), [("b", "write", 0, 700), ("a", "write", 700, None)])

    def test_a_holder_gives_up_at_least_what_is_required(self):
        self.begin()
        self.do(self.open(self.a).pwrite(b"a", 700))
        self.do(self.open(self.b).pwrite(b"b" * 800, 100))
        self.assertEqual(self.tokens(), [("b", "write", 0, 900), ("a", "write", 900, None)])

    def test_a_holder_that_has_closed_gives_up_everything(self):
        self.begin()
        file = self.open(self.a)
        self.do(file.pwrite(b"a", 100))
        self.do(file.close())
        self.do(self.open(self.b).pwrite(b"b", 700))
        self.assertEqual(self.tokens(), [("b", "write", 0, None)])

    def test_a_reader_only_downgrades_a_writer(self):
        self.begin()
        writer = self.open(self.a)
        self.do(writer.pwrite(b"abc", 0))
        self.assertEqual(self.read(self.open(self.b, "r")), b"abc")
        self.assertEqual(self.do(writer.pread(3, 0)), (b"abc", True))
        self.assertEqual(self.a.stats().invalidations, 0)

    def test_a_writer_invalidates_readers_in_the_range_alone(self):
        self.begin(b"." * 2000)
        reader = self.open(self.a, "r")
        self.read(reader)
        self.do(self.open(self.b).pwrite(b"x", 1500))
        self.assertEqual(self.do(reader.pread(10, 0)), (b"." * 10, True))
        self.assertEqual(self.do(reader.pread(1, 1500)), (b"x", False))

    def revokes_for_turns(self, files, turns, writes=True):
        before = self.a.stats().revokes + self.b.stats().revokes
        for turn in range(turns):
            [count] = self.read(files[turn % 2], 1)
            if writes:
                self.do(files[turn % 2].pwrite(bytes([count + 1]), 0))
        return self.a.stats().revokes + self.b.stats().revokes - before

    def test_clients_that_take_turns_to_update_bytes_move_the_token_once_a_turn(self):
        self.begin(b"\0")
        files = self.open(self.a), self.open(self.b)
        self.assertGreater(self.revokes_for_turns(files, 10), 10)
        self.assertEqual(self.revokes_for_turns(files, 20), 20)
        self.assertEqual(self.read(files[0]), bytes([30]))

    def test_clients_that_stop_updating_share_the_bytes_again(self):
        self.begin(b"\0")
        files = self.open(self.a), self.open(self.b)
        self.revokes_for_turns(files, 20)
        self.assertEqual(self.revokes_for_turns(files, 20, writes=False), 3)

    def test_a_read_outlives_the_writable_handle_that_it_asked_a_write_token_for(self):
        self.begin(b"\0")
        files = self.open(self.a), self.open(self.b)
        reader = self.open(self.a, "r")
        self.revokes_for_turns(files, 20)
        self.sim.pause("b")
        reading = self.still_waiting(reader.pread(1, 0), 0.1)
        closing = self.still_waiting(files[0].close(), 0.1)
        self.sim.resume("b")
        self.do(closing)
        self.assertEqual(self.do(reading).data, bytes([20]))

    def test_only_dirty_bytes_are_written_back(self):
        self.begin(b"." * 512)
        one, other = self.open(self.a), self.open(self.b)
        self.read(one)
        self.do(one.pwrite(b"a", 1))
        self.do(other.pwrite(b"b", 2))
        self.do(other.close())
        self.do(one.close())
        self.assertEqual(self.do(self.b.fetch("/f"))[:4], b".ab.")
        self.assertEqual(self.a.stats().bytes_sent, 1)

    def test_two_clients_that_each_hold_half_do_not_deadlock(self):
        self.begin()
        one, other = self.open(self.a), self.open(self.b)
        self.do(one.pwrite(b"a", 0))
        self.do(other.pwrite(b"b", 2000))
        both = gatherResults([one.pwrite(b"a" * 4000, 0), other.pwrite(b"b" * 4000, 0)])
        self.assertLess(self.seconds_for(both), 1)
        self.assertIn(self.read(one), (b"a" * 4000, b"b" * 4000))

    def test_two_readers_that_both_upgrade_do_not_deadlock(self):
        self.begin(b"..")
        files = self.open(self.a), self.open(self.b)
        for file in files:
            self.read(file)
        both = gatherResults([files[0].pwrite(b"aa", 0), files[1].pwrite(b"bb", 0)])
        self.assertLess(self.seconds_for(both), 1)
        self.assertIn(self.read(files[0]), (b"aa", b"bb"))

    def test_a_revoke_waits_for_a_write_in_progress(self):
        self.begin(client={"cache_size": 2048}, data_servers=1)
        writer, reader = self.open(self.a), self.open(self.b, "r")
        self.sim.partition("a", "data-1")
        writing = self.still_waiting(writer.pwrite(b"a" * 20000, 0), 1)
        reading = self.still_waiting(reader.pread(20000, 0), 1)
        self.sim.heal()
        self.assertEqual(self.do(reading).data, b"a" * 20000)
        self.do(writing)

    def test_a_stride_is_asked_for_in_one_request(self):
        self.begin()
        files = self.open(self.a), self.open(self.b)
        for record in range(400):
            self.do(
                files[record % 2].pwrite(b"ab"[record % 2 : record % 2 + 1] * 100, record * 100)
            )
        self.assertLess(self.a.stats().metadata_requests, 20)
        self.assertEqual(self.read(files[0]), (b"a" * 100 + b"b" * 100) * 200)


class SizeTests(SharingTestCase):
    def test_stat_asks_writers_without_revoking(self):
        self.begin()
        self.do(self.b.stat("/f"))
        self.do(self.open(self.a).pwrite(b"abc", 1000))
        self.assertEqual(self.do(self.b.stat("/f")).size, 1003)
        self.assertEqual((self.a.stats().revokes, self.a.stats().bytes_sent), (0, 0))

    def test_a_read_that_may_meet_the_end_sees_a_hole_up_to_cached_bytes(self):
        self.begin(b"ab")
        writer, reader = self.open(self.a), self.open(self.b, "r")
        self.do(writer.pwrite(b"z", 5000))
        self.assertEqual(self.read(reader, 4), b"ab\0\0")
        self.assertEqual(self.a.stats().bytes_sent, 0)

    def test_appends_follow_one_another(self):
        self.begin(b"..")
        files = self.open(self.a, "a"), self.open(self.b, "a")
        offsets = self.do(gatherResults([file.append(b"xyz") for file in files * 5]))
        self.assertEqual(sorted(offsets), list(range(2, 32, 3)))

    def test_truncated_bytes_stay_gone_on_a_server_that_missed_the_trim(self):
        self.begin(b"x" * 3000, data_servers=1)
        file = self.open(self.a)
        self.sim.crash("data-1")
        self.do(file.truncate(10))
        self.do(file.truncate(3000))
        self.sim.restart("data-1")
        self.assertEqual(self.read(self.open(self.b)), b"x" * 10 + bytes(2990))

    def test_a_late_flush_never_undoes_an_explicit_mtime(self):
        self.begin()
        file = self.open(self.a)
        self.do(file.pwrite(b"x", 0))
        self.do(self.b.set_attributes("/f", modified_ns=12345))
        self.sim.restart("meta-1")
        self.do(file.close())
        self.assertEqual(
            [self.do(it.stat("/f")).modified_ns for it in (self.a, self.b)], [12345] * 2
        )


class NameTests(SharingTestCase):
    def test_names_absences_and_listings_are_cached_and_recalled(self):
        self.begin()

        def look():
            return self.do(self.a.listdir("/")), self.do(self.a.stat("/f")).mode & 0o777

        look()
        sent = self.a.stats().metadata_requests
        self.assertEqual(look(), (["f"], 0o644))
        self.fails(self.a.stat("/g"), FileNotFoundError)
        self.assertEqual(self.a.stats().metadata_requests, sent)
        self.do(self.b.create("/g"))
        self.do(self.b.set_attributes("/f", mode=0o600))
        self.assertEqual(look(), (["f", "g"], 0o600))

    def test_nobody_sees_a_change_while_a_cache_still_contradicts_it(self):
        self.begin()
        third = self.sim.client("c")
        self.do(self.a.listdir("/"))
        self.sim.partition("a")
        changing = self.still_waiting(self.b.create("/g"), 1)
        looking = self.still_waiting(third.listdir("/"), 1)
        self.assertEqual(self.do(self.a.listdir("/")), ["f"])
        self.assertEqual(self.do(looking), ["f", "g"])
        self.do(changing)
        self.fails(self.a.listdir("/", timeout=1), TimeoutError)

    def test_an_open_file_outlives_its_last_name(self):
        self.begin(b"old")
        file = self.open(self.a)
        self.do(self.b.delete("/f"))
        self.sim.restart("meta-1")
        self.sim.advance(30)
        self.assertEqual(self.read(file), b"old")
        self.do(file.close())
        self.sim.advance(5)
        self.assertEqual([self.sim.slots(server) for server in self.sim.data], [[], [], []])

    def test_a_trailing_slash_never_names_a_file(self):
        self.begin()
        for work in (self.a.delete("/f/"), self.a.rename("/f/", "/g"), self.a.stat("/f/")):
            self.fails(work, NotADirectoryError)
        self.assertEqual(self.do(self.a.listdir("/")), ["f"])

    def test_a_width_above_the_number_of_servers_says_how_many_there_are(self):
        self.begin()
        error = self.fails(self.a.create("/wide", stripe_width=4))
        self.assertEqual(error.errno, errno.EINVAL)
        self.assertIn("there are 3 data servers", error.strerror)


class StoreTests(SharingTestCase):
    def test_a_conditional_store_sees_writes_that_are_still_cached(self):
        self.begin(b"old")
        version = self.do(self.b.stat("/f")).version
        self.do(self.open(self.a).pwrite(b"new", 0))
        self.fails(self.b.store("/f", b"mine", if_version=version), VersionChanged)
        self.fails(self.b.delete("/f", if_version=version), VersionChanged)
        self.assertEqual(self.do(self.b.fetch("/f")), b"new")

    def test_the_no_wait_forms_give_ebusy_while_another_client_writes(self):
        self.begin()
        file = self.open(self.a)
        for work in (self.b.store("/f", b"x", wait=False), self.b.delete("/f", wait=False)):
            self.assertEqual(self.fails(work).errno, errno.EBUSY)
        self.do(file.close())
        self.assertEqual(self.do(self.b.store("/f", b"x", wait=False)).size, 1)

    def test_a_client_that_dies_in_mid_store_leaves_no_lock_and_the_old_file(self):
        self.begin(b"old", data_servers=1)
        self.sim.partition("a", "data-1")
        self.still_waiting(self.a.store("/f", b"never"), 1)
        self.assertEqual(self.fails(self.b.store("/f", b"x", wait=False)).errno, errno.EBUSY)
        self.sim.crash("a")
        self.assertEqual(self.do(self.b.fetch("/f")), b"old")
        self.do(self.b.store("/f", b"new"))
        self.sim.advance(60)
        self.assertEqual((len(self.sim.slots("data-1")), self.sim.status().usage.files), (1, 1))

    def test_the_checksum_is_the_crc32c_of_the_bytes_as_they_are_now(self):
        self.begin(b"12345")
        self.do(self.open(self.a).pwrite(b"6789", 5))
        self.assertEqual(self.do(self.b.checksum("/f")), 0xE3069283)
        self.assertEqual(self.do(self.b.stat("/f")).checksum, 0xE3069283)
