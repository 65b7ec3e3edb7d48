import errno
import pickle

from twisted.trial.unittest import SynchronousTestCase

from pfs.core import errors
from pfs.core.locks import Lock, LockKind, LockTable
from pfs.core.names import conflict_name, printable, split_path, to_bytes, to_text
from pfs.core.recipe import CopyState, Recipe
from pfs.core.reconcile import Action, Side, reconcile_content, reconcile_name

WHEN = 1797761700 * 10**9


class ErrorTests(SynchronousTestCase):
    def test_an_error_crosses_the_wire_and_pickle_with_its_class_and_errno(self):
        error = pickle.loads(pickle.dumps(errors.from_code("ENOENT", "gone").about("/a")))
        self.assertIsInstance(error, FileNotFoundError)
        self.assertEqual(
            (error.errno, error.strerror, error.filename), (errno.ENOENT, "gone", "/a")
        )

    def test_a_code_from_a_newer_release_is_eio(self):
        self.assertEqual(errors.from_code("NEW", "why").errno, errno.EIO)


class NameTests(SynchronousTestCase):
    def test_bytes_survive_as_text(self):
        self.assertEqual(to_bytes(to_text(b"\xff\xc3\xa9")), b"\xff\xc3\xa9")

    def test_printable_names_cannot_drive_a_terminal(self):
        self.assertEqual(printable(b"a\n\x1b[2J\xff\xc3\xa9"), "a\\n\\x1b[2J\\xffé")

    def test_paths_have_limits(self):
        self.assertEqual(split_path(b"//a/./b/../"), [b"a", b"b", b".."])
        self.assertRaises(errors.NameTooLong, split_path, b"a/" * 2049)
        self.assertRaises(errors.Invalid, split_path, b"a\0")

    def test_a_conflict_copy_is_named_after_client_and_time(self):
        self.assertEqual(
            [conflict_name(b"report.txt", "lab/1", WHEN, attempt) for attempt in (1, 2)],
            [
                b"report.conflict-lab_1-20261220T101500Z.txt",
                b"report.conflict-lab_1-20261220T101500Z-2.txt",
            ],
        )

    def test_a_long_name_is_shortened_between_characters(self):
        name = conflict_name(("é" * 125 + ".txt").encode(), "ab", WHEN)
        self.assertIn(len(name), (254, 255))
        self.assertTrue(name.decode().endswith("é.conflict-ab-20261220T101500Z.txt"))


class RecipeTests(SynchronousTestCase):
    recipe = Recipe(unit=4, block=4, slots=((1, 2), (2, 3), (3, 1)), copies=2)

    def test_each_byte_has_its_place(self):
        lengths = [0, 0, 0]
        for offset in range(40):
            ((slot, slot_offset, *_),) = self.recipe.pieces(offset, offset + 1)
            self.assertEqual((slot, slot_offset), (offset // 4 % 3, lengths[slot]))
            lengths[slot] += 1
            self.assertEqual([self.recipe.slot_length(n, offset + 1) for n in range(3)], lengths)
            self.assertEqual(self.recipe.size_from(slot, lengths[slot]), offset + 1)

    def test_a_stale_copy_is_not_written_and_a_filling_one_is_not_read(self):
        stale = self.recipe.with_copies(0, [1], CopyState.STALE)
        filling = stale.with_copies(0, [1], CopyState.FILLING)
        self.assertEqual((stale.write_targets(0), stale.epoch, stale.whole), ((2,), 1, False))
        self.assertEqual((filling.write_targets(0), filling.slots[0]), ((2, 1), (2,)))
        self.assertTrue(filling.with_copies(0, [1], CopyState.GOOD).whole)

    def test_the_last_good_copy_is_never_given_up(self):
        self.assertRaises(AssertionError, self.recipe.with_copies, 0, [1, 2], CopyState.STALE)


class LockTests(SynchronousTestCase):
    def test_only_other_owners_of_the_same_family_conflict(self):
        table = LockTable()
        table.apply(1, Lock(7, LockKind.SHARED, 0, 100))
        table.apply(1, Lock(7, LockKind.EXCLUSIVE, 10, 20))
        self.assertIsNone(table.conflict(1, Lock(7, LockKind.EXCLUSIVE)))
        self.assertIsNone(table.conflict(2, Lock(7, LockKind.EXCLUSIVE, flock=True)))
        self.assertIsNone(table.conflict(2, Lock(7, LockKind.SHARED, 20, 30)))
        self.assertEqual(
            table.conflict(2, Lock(7, LockKind.SHARED)), (1, Lock(7, LockKind.EXCLUSIVE, 10, 20))
        )
        table.apply(1, Lock(7, LockKind.UNLOCK))
        self.assertFalse(table)


class ReconcileTests(SynchronousTestCase):
    def test_every_row_of_the_rule(self):
        same, changed, deleted = Side.UNCHANGED, Side.CHANGED, Side.DELETED
        for local, remote, action in [
            (same, changed, Action.TAKE_REMOTE),
            (same, deleted, Action.TAKE_REMOTE),
            (changed, same, Action.APPLY_LOCAL),
            (deleted, same, Action.APPLY_LOCAL),
            (changed, changed, Action.CONFLICT_COPY),
            (changed, deleted, Action.APPLY_LOCAL),
            (deleted, changed, Action.TAKE_REMOTE),
        ]:
            self.assertIs(reconcile_content(local, remote), action)
        self.assertIs(reconcile_content(changed, changed, same_content=True), Action.NOTHING)
        self.assertIs(reconcile_name(True, True), Action.TAKE_REMOTE)
        self.assertIs(reconcile_name(True, False), Action.APPLY_LOCAL)
