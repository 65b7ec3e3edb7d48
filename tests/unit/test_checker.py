"""The checker accepts what one machine could do, and the stated exceptions, and nothing else."""

from twisted.trial.unittest import SynchronousTestCase

from tests.checker import History, Violation, check
from tests.checker.history import FAILED, GAVE_UP, SAVED, Operation


class CheckerCase(SynchronousTestCase):
    def setUp(self):
        self.history = History()
        self.time = 0

    def did(self, client, kind, *arguments, gave=None, error=None, lasting=0, file="f"):
        """It overlaps the next `lasting` operations."""
        self.time += 1
        times = self.time, self.time + lasting + 0.5
        self.history.operations.append(
            Operation(client, kind, arguments, file, 0, *times, gave, error)
        )

    def wrote(self, client, offset, length, tag, then="close"):
        self.did(client, "write", offset, length, tag)
        if then:
            self.did(client, then)

    def saw(self, client, *tags):
        self.did(client, "read", 0, 100, gave=bytes(tags))

    def power_loss(self):
        self.time += 1
        self.history.power_losses.append(self.time)

    def accepted(self):
        self.assertIsNone(check(self.history))

    def rejected(self):
        """The last operation is the one at fault, and is then taken back."""
        self.assertRaises(Violation, check, self.history)
        self.history.operations.pop()
        self.accepted()


class Contents(CheckerCase):
    def test_a_stale_read(self):
        self.wrote("a", 0, 2, 1)
        self.wrote("a", 0, 2, 2)
        self.saw("b", 1, 1)
        self.rejected()

    def test_a_write_is_seen_whole_or_not_at_all(self):
        self.wrote("a", 0, 2, 1)
        self.did("a", "write", 0, 2, 2)
        self.did("a", "close")
        self.did("b", "read", 0, 2, gave=bytes([2, 1]))
        self.history.operations[-1].start -= 2
        self.rejected()

    def test_a_write_in_flight_is_not_seen_and_then_unseen(self):
        self.wrote("a", 0, 1, 1)
        self.did("a", "write", 0, 1, 2, lasting=5)
        self.saw("b", 1)
        self.saw("b", 2)
        self.saw("c", 1)
        self.rejected()

    def test_overlapping_writes_do_not_mix(self):
        self.did("a", "write", 0, 2, 1, lasting=1)
        self.wrote("b", 0, 2, 2)
        self.did("a", "close")
        self.saw("c", 1, 2)
        self.rejected()

    def test_a_size_that_the_file_never_had(self):
        self.did("a", "write", 0, 9, 1, lasting=1)
        self.did("b", "size", gave=0, lasting=1)
        self.did("a", "close")
        self.did("b", "size", gave=5)
        self.history.operations[-1].start -= 3
        self.rejected()

    def test_a_read_is_short_only_at_the_end(self):
        self.wrote("a", 0, 3, 1)
        self.saw("b", 1, 1)
        self.rejected()

    def test_two_appends_at_one_offset(self):
        self.did("a", "append", 2, 1, gave=0)
        self.did("a", "close")
        self.did("b", "append", 2, 2, gave=0)
        self.rejected()

    def test_truncated_bytes_stay_away(self):
        self.wrote("a", 0, 3, 1)
        self.did("b", "truncate", 1)
        self.did("b", "truncate", 3)
        self.saw("c", 1, 0, 0)
        self.saw("c", 1, 1, 1)
        self.rejected()

    def test_a_failed_truncate_may_take_effect_late_but_only_once(self):
        self.did("b", "truncate", 0, error=GAVE_UP)
        self.wrote("a", 0, 1, 1)
        self.saw("c")
        self.wrote("a", 0, 1, 2)
        self.saw("c")
        self.rejected()


class Exceptions(CheckerCase):
    def test_a_failed_write_may_be_torn_but_stays_as_it_was_seen(self):
        self.wrote("a", 0, 2, 1)
        self.did("a", "write", 0, 2, 2, error=GAVE_UP)
        self.saw("b", 2, 1)
        self.saw("b", 2, 2)
        self.rejected()

    def test_a_dead_clients_write_may_vanish_but_not_return(self):
        self.wrote("a", 0, 1, 1)
        self.wrote("b", 0, 2, 2, then=None)
        self.saw("b", 2, 2)
        self.saw("c", 1)
        self.saw("c", 2)
        self.rejected()

    def test_what_another_client_has_seen_outlives_its_writer(self):
        self.wrote("a", 0, 1, 1, then=None)
        self.saw("b", 1)
        self.saw("b")
        self.rejected()

    def test_nothing_vanishes_while_its_writer_is_well(self):
        self.wrote("a", 0, 1, 1)
        self.wrote("b", 0, 1, 2, then=None)
        self.saw("c", 1)
        self.accepted()
        self.wrote("b", 5, 1, 3, then=None)
        self.rejected()

    def test_a_loss_needs_an_error(self):
        self.wrote("a", 0, 1, 1, then=None)
        self.did("a", "fsync", error=FAILED)
        self.did("a", "close")
        self.saw("b")
        self.accepted()
        self.history.operations[1].error = None
        self.rejected()

    def test_a_promised_conflict_copy_has_the_bytes(self):
        self.wrote("a", 0, 2, 1, then=None)
        self.did("a", "close", error=SAVED)
        self.saw("b")
        self.history.conflict_copies = [("f", bytes([1, 1]))]
        self.accepted()
        self.history.conflict_copies = [("f", bytes([1, 0]))]
        self.rejected()

    def test_closed_bytes_may_vanish_only_after_a_power_loss(self):
        self.wrote("a", 0, 1, 1)
        self.saw("b")
        self.power_loss()
        self.rejected()
        self.saw("b")
        self.accepted()

    def test_synced_bytes_survive_a_power_loss(self):
        self.wrote("a", 0, 2, 1, then="fsync")
        self.wrote("a", 0, 2, 2)
        self.power_loss()
        self.saw("b", 1, 2)
        self.saw("b", 0, 2)
        self.rejected()

    def test_fsync_covers_what_others_have_closed(self):
        self.wrote("a", 0, 1, 1)
        self.did("b", "fsync")
        self.power_loss()
        self.saw("b", 0)
        self.rejected()

    def test_fsync_does_not_hide_an_earlier_power_loss(self):
        self.wrote("a", 0, 1, 1, then=None)
        self.power_loss()
        self.did("a", "fsync")
        self.saw("b", 0)
        self.rejected()


class Versions(CheckerCase):
    def fetched(self, tag, version):
        self.wrote("a", 0, 1, tag)
        self.saw("b", tag)
        self.history.operations[-1].version = version

    def test_one_version_with_two_contents(self):
        self.fetched(1, version=5)
        self.fetched(2, version=5)
        self.rejected()

    def test_a_version_that_went_back(self):
        self.fetched(1, version=5)
        self.fetched(2, version=4)
        self.rejected()


class Names(CheckerCase):
    def did(self, *arguments, **options):
        super().did(*arguments, **options, file=None)

    def test_an_answered_change_is_kept(self):
        self.did("a", "create", "/d/x")
        self.did("b", "listdir", "/d", gave=[])
        self.rejected()

    def test_a_request_that_met_its_own_effect(self):
        self.did("a", "create", "/d/x", gave="EEXIST")
        self.rejected()

    def test_a_failed_change_takes_effect_at_most_once(self):
        self.did("a", "store", "/d/x", b"1", error=FAILED)
        self.did("b", "stat", "/d/x", gave="ENOENT")
        self.did("b", "delete", "/d/x")
        self.did("b", "fetch", "/d/x", gave=b"1")
        self.rejected()

    def test_a_rename_is_one_step(self):
        self.did("a", "store", "/d/x", b"1")
        self.did("a", "rename", "/d/x", "/d/y", lasting=5)
        self.did("b", "listdir", "/d", gave=["x"])
        self.did("b", "listdir", "/d", gave=["x", "y"])
        self.rejected()


class Locks(CheckerCase):
    def test_two_holders(self):
        self.did("a", "lock", 0, 2, True, gave=True)
        self.did("b", "lock", 1, 3, False, gave=True)
        self.did("b", "probe")
        self.did("a", "probe")
        self.rejected()

    def test_a_lock_that_outlived_its_unlock(self):
        self.did("a", "lock", 0, 2, True, gave=True)
        self.did("b", "lock", 0, 2, True, gave=False)
        self.did("a", "unlock")
        self.did("b", "lock", 0, 2, True, gave=False)
        self.rejected()
