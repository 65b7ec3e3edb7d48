"""Starting, registering, the lease, fences, and who may connect."""

from random import Random

from attrs import evolve
from twisted.internet.defer import Deferred, fail

from pfs.core import errors, limits
from pfs.data import identity
from pfs.wire.data import Sync
from pfs.wire.messages import Identity, Role
from pfs.wire.metadata.servers import Heartbeat, Register, ReportLoss
from pfs.wire.orders import Fence, ShutOut
from tests.protocol.data.faulty_disk import FaultyDisk
from tests.protocol.data.rig import LEASE, DataTest, FakeMeta, ref


def never(request):
    return Deferred()


class Starting(DataTest):
    def refusal(self, disk, **settings):
        return self.assertRaises(errors.PFSError, self.start, disk, "other", **settings).message

    def test_a_directory_in_use_is_refused(self):
        self.assertEqual(
            self.refusal(self.disk), "another data server is running on /data; stop it first"
        )

    def test_another_clusters_directory_is_refused(self):
        disk = self.disk.after_kill()
        self.assertIn("belongs to cluster test, not to ours", self.refusal(disk, cluster="ours"))
        self.assertFalse(disk.locked)

    def test_a_newer_format_is_refused(self):
        identity.save(self.disk, identity.DiskIdentity("disk", format=2))
        self.assertIn("has data format 2", self.refusal(self.disk.after_kill()))

    def test_slots_without_an_identity_are_refused_but_one_flipped_bit_is_borne(self):
        self.disk.flip("identity", 20)
        self.start(self.disk.after_kill(), "again")
        self.assertEqual(len(self.meta.disks), 1)
        del self.disk.names["identity"]
        self.assertIn("missing or damaged", self.refusal(self.disk.after_kill()))

    def test_another_clusters_metadata_server_is_a_failure_for_good(self):
        self.new_world()
        self.meta.cluster = "theirs"
        server = self.start(self.disk.after_kill())
        self.assertIn("belongs to cluster theirs", self.successResultOf(server.failed).message)
        self.finish(server.stop())

    def test_stopping_leaves_nothing_behind(self):
        self.write(0, b"x")
        self.world.stall("pfs-sync")
        self.peer.call(Sync(ref())).addErrback(lambda _: None)
        self.world.settle()
        stopping = Deferred.fromCoroutine(self.server.stop())
        self.world.resume("pfs-sync")
        self.finish(stopping)
        self.assertEqual((self.disk.handles, self.world.clock.getDelayedCalls()), ({}, []))
        self.assertFalse(self.disk.locked or self.server.serving)

    def test_a_loss_is_kept_until_answered_and_comes_before_any_heartbeat(self):
        self.write(0, b"x", ref(7, generation=3))
        disk = self.disk
        for seed in range(2):
            self.new_world()
            self.meta.scripts[ReportLoss] = never
            disk = disk.after_power_loss(Random(seed))
            server = self.start(disk)
            self.world.advance(2 * LEASE)
            self.order(Fence((5,)))
            self.assertEqual(self.meta.heard[1:], [ReportLoss(((7, 0),))])
            self.assertFalse(server.serving)
        self.boot(disk.after_kill())
        self.assertEqual([type(it) for it in self.meta.heard], [Register, ReportLoss, Heartbeat])
        self.assertIn(self.read(of=ref(7, generation=3)), (b"", b"\0", b"x"))
        self.boot(self.disk.after_power_loss(Random(0)))
        self.assertEqual(self.meta.all(ReportLoss), [])


class Lease(DataTest):
    def test_it_outlives_the_connection_but_not_its_time(self):
        self.meta.listener.stop()
        self.meta.factory.close_all()
        self.world.advance(0.89 * LEASE)
        self.write(0, b"x")
        self.world.advance(0.02 * LEASE)
        self.assertRaises(errors.NotServing, self.read)
        self.world.listen("meta:1", self.meta.factory)
        self.world.advance(LEASE / 10)
        self.assertEqual(self.read(), b"x")

    def test_it_counts_from_when_the_heartbeat_was_sent(self):
        answer = Deferred()
        self.meta.scripts[Heartbeat] = lambda request: answer
        self.world.advance(0.75 * LEASE)
        self.meta.scripts[Heartbeat] = never
        answer.callback(None)
        self.world.advance(0.39 * LEASE)
        self.assertTrue(self.server.serving)
        self.world.advance(0.02 * LEASE)
        self.assertFalse(self.server.serving)

    def test_a_write_that_waited_for_the_disk_past_it_is_refused(self):
        self.world.stall("pfs-disk")
        late = self.send(0, b"x")
        self.meta.frozen = True
        self.world.advance(LEASE)
        self.world.resume("pfs-disk")
        self.failureResultOf(late, errors.NotServing)

    def test_so_is_one_whose_mark_took_that_long(self):
        self.meta.frozen = True
        self.disk.before = lambda call, path: call == "sync" and self.world.clock.advance(LEASE)
        self.assertRaises(errors.NotServing, self.write, 0, b"x")
        self.assertEqual(self.disk.list_directory("slots/01"), [])

    def test_frozen_and_standing_by_servers_are_passed_within_a_lease(self):
        self.new_world()
        standby, heir = (FakeMeta(self.world, self.world, f"meta:{n}") for n in (2, 3))
        standby.scripts[Register] = lambda request: fail(errors.NotServing("standing by"))
        server = self.start(FaultyDisk(), meta=("meta:1", "meta:2", "meta:3"))
        self.meta.frozen = True
        self.world.advance(0.89 * LEASE)
        self.assertTrue(heir.all(Heartbeat) and server.serving)

    def test_a_lower_epoch_gives_no_lease_even_after_a_restart(self):
        self.meta.epoch = 5
        self.meta.factory.close_all()
        self.world.advance(1)
        self.new_world()
        self.meta.epoch = 4
        server = self.start(self.disk.after_power_loss(Random(0)))
        self.world.advance(1)
        self.assertEqual({(type(it), it.epoch) for it in self.meta.heard}, {(Register, 5)})
        self.assertFalse(server.serving)
        self.assertRaises(errors.NotServing, self.connect)


class Sessions(DataTest):
    def test_a_fence_is_answered_once_no_write_can_land(self):
        self.write(0, b"old")
        self.world.stall("pfs-disk")
        late = self.send(0, b"new")
        fenced = self.meta.peers["data-1"].call(Fence((1,)))
        self.world.settle()
        self.assertNoResult(fenced)
        self.world.resume("pfs-disk")
        self.successResultOf(fenced)
        self.failureResultOf(late, errors.SessionEnded)
        self.assertRaises(errors.SessionEnded, self.read)
        self.assertEqual(self.read(peer=self.connect(session=2)), b"old")

    def test_fences_come_with_the_registration_or_overtake_it(self):
        def overtaken(request):
            fence = self.meta.peers["data-1"].call(Fence((3,)))
            return fence.addCallback(lambda _: evolve(usual(request), live_sessions=(2, 3)))

        usual, self.meta.last_session = self.meta.registered, 4
        self.meta.scripts[Register] = overtaken
        self.meta.factory.close_all()
        self.world.advance(1)
        for session in (1, 3, 4):
            self.assertRaises(errors.SessionEnded, self.write, 0, b"x", peer=self.connect(session))
        for session in (2, 5):
            self.write(0, b"x", peer=self.connect(session))

    def test_a_newer_connection_ends_older_ones(self):
        newer, bystander = self.connect(connection=3), self.connect(session=2)
        self.assertRaises(errors.Unreachable, self.write, 0, b"x")
        self.assertRaises(errors.NotServing, self.connect, connection=2)
        self.write(0, b"x", peer=newer)
        self.write(0, b"x", peer=bystander)

    def test_a_hello_for_another_disk_is_missing(self):
        self.assertIn(
            "another disk", self.assertRaises(errors.Missing, self.connect, server=2).message
        )

    def test_session_zero_is_for_data_servers_and_for_reading(self):
        self.write(0, b"x")
        self.assertRaises(errors.Refused, self.connect, 0, identity=Identity("a", Role.CLIENT))
        for who in (None, Identity("b", Role.DATA)):
            peer = self.connect(0, identity=who)
            self.assertEqual(self.read(peer=peer), b"x")
            self.assertRaises(errors.Denied, self.write, 0, b"y", peer=peer)

    def test_revoked_names_are_shut_out(self):
        first, second = (Identity(name, Role.CLIENT) for name in "ab")
        peer = self.connect(2, identity=first)
        self.order(ShutOut(("a",)))
        self.assertIsNotNone(peer.failure)
        self.assertRaises(errors.Refused, self.connect, 2, identity=first)
        self.meta.shut_out = ("a", "b")
        self.meta.factory.close_all()
        self.world.advance(1)
        self.assertRaises(errors.Refused, self.connect, 2, identity=second)

    def test_reconnecting_piles_up_no_writes_without_bound(self):
        payload = bytes(limits.PAYLOAD_BYTES)
        self.world.stall("pfs-disk")

        def pile_up():
            for number in range(2, 20):
                self.send(0, payload, create=False).addErrback(lambda _: None)
                self.peer = self.connect(connection=number)

        self.assertRaises(errors.NotServing, pile_up)
        self.world.resume("pfs-disk")
        self.write(0, b"x", peer=self.connect(connection=20))
