"""Random work in three folders, with syncs that overlap and are killed.

Every content is unique, and may vanish only if a user overwrote or deleted it.
Odd seeds sync live, and even ones with --once. SYNC_SEEDS=first:end runs other seeds.
"""

import os
from random import Random

from pfs.sync.files import FileJob
from tests.simulation.folders import FOLDER, SyncTestCase

_NAMES = "p", "q", "r"


class Users:
    def __init__(self, random, note):
        self.random = random
        self.written = set()
        self.given_up = set()
        self.note = note

    def act(self, folder):
        random, tree = self.random, folder.tree()
        places = ["", *(f"{path}/" for path in sorted(tree) if tree[path] == FOLDER)]
        new = random.choice([it for it in places if it.count("/") < 3]) + random.choice(_NAMES)
        old = random.choice(sorted(tree) or [None])
        action = random.choice(["write"] * 4 + ["save", "link", "mkdir", "delete", "move", "move"])
        self.note(f"{folder.name}: {action}, {old=}, {new=}, content {len(self.written):04d}")
        if action == "delete" and old:
            self._remove(folder, tree, old)
        elif action == "move" and old and not f"{new}/".startswith(f"{old}/"):
            if not old.startswith(f"{new}/"):
                self._remove(folder, tree, new)
                folder.rename(old, new)
        elif action == "mkdir" and tree.get(new) != FOLDER:
            self._remove(folder, tree, new)
            (folder / new).mkdir()
        elif action in ("write", "save", "link") and tree.get(new) != FOLDER:
            self._write(folder, tree, new, action)

    def _write(self, folder, tree, path, how):
        text = f"{len(self.written):04d}"
        self.written.add((text,) if how == "link" else text.encode())
        self.given_up.add(tree.get(path))
        if how == "write" and not isinstance(tree.get(path), tuple):
            folder.write(path, text.encode())
            return
        draft = folder / f"{path}~"
        draft.symlink_to(text) if how == "link" else draft.write_text(text)
        draft.replace(folder / path)

    def _remove(self, folder, tree, path):
        if path in tree:
            self.given_up |= {it for name, it in tree.items() if f"{name}/".startswith(f"{path}/")}
            folder.delete(path)


class RandomTests(SyncTestCase):
    def lost_edits(self, seed):
        random = Random(seed)
        folders = self.a, self.b, self.add_folder("c")
        live = bool(seed % 2)
        users = Users(random, self.sim.note)
        self.settle(*folders)
        for _ in range(70):
            folder = random.choice(folders)
            for _ in range(random.choice([0, 1, 1, 3])):
                users.act(folder)
                folder.prompt()
            if folder.started.called or not folder.alive:
                if folder.alive:
                    self.sim.run(folder.started)
                folder.begin(live)
                folder.fuse = random.randrange(75) if live or random.random() < 0.7 else None
                self.sim.note(f"{folder.name}: sync, to be killed after {folder.fuse} steps")
            self.sim.advance(random.choice([0.001, 0.01, 0.03, 0.3]))
        for folder in folders:
            folder.fuse = None
            if live and not folder.alive:
                folder.begin(live)
        if live:
            self.sim.advance(30)
            for folder in folders:
                self.assertEqual(folder.tree(), self.a.tree(), "\n".join(self.sim.log))
                self.assertEqual(folder.notes[-1], "up to date")
        for folder in folders:
            folder.crash()
        for folder in folders:
            folder.sync()
        final = self.settle(*folders)
        return users.written - users.given_up - set(final.values()), self.sim.log

    def test_a_sync_that_makes_no_conflict_copies_is_caught(self):
        async def nothing(*arguments):
            pass

        self.patch(FileJob, "_make_conflict_copy", nothing)
        self.assertTrue(self.lost_edits(0)[0])


def _test_of(seed):
    def test(self):
        lost, log = self.lost_edits(seed)
        self.assertFalse(lost, "\n".join([f"lost: {lost}", *log]))

    return test


for _seed in range(*map(int, os.environ.get("SYNC_SEEDS", "0:6").split(":"))):
    setattr(RandomTests, f"test_seed_{_seed}", _test_of(_seed))
