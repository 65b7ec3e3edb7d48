"""The reconciliation rule, row by row, as scripts for the simulator and for real processes.

A script is a list of steps such as "write /d/f text". A tree maps paths to text, or to None for a
folder. A conflict copy is named after its original, with "!" at the end.
"""

import re

from attrs import field, frozen

BEFORE = {"/d": None, "/d/f": "base", "/d/g": "other", "/e": None}


@frozen
class Case:
    local: str
    remote: str
    changed: dict[str, str | None] = field(factory=dict)
    gone: str = ""

    @property
    def expected(self):
        kept = {path: text for path, text in BEFORE.items() if path not in self.gone.split()}
        return kept | self.changed


_D = "/d /d/f /d/g"
_RM_D = "delete /d/f; delete /d/g; rmdir /d"

# fmt: off
CASES = {
    "unchanged_changed": Case("", "write /d/f theirs", {"/d/f": "theirs"}),
    "unchanged_stored": Case("", "store /d/f theirs", {"/d/f": "theirs"}),
    "unchanged_deleted": Case("", "delete /d/f", gone="/d/f"),
    "unchanged_created": Case("", "mkdir /n; store /n/f new", {"/n": None, "/n/f": "new"}),
    "changed_unchanged": Case("write /d/f mine", "", {"/d/f": "mine"}),
    "shortened_unchanged": Case("write /d/f m", "", {"/d/f": "m"}),
    "appended_unchanged": Case("append /d/f +1; append /d/f +2", "", {"/d/f": "base+1+2"}),
    "stored_unchanged": Case("store /d/f mine", "", {"/d/f": "mine"}),
    "deleted_unchanged": Case("delete /d/f", "", gone="/d/f"),
    "created_unchanged": Case(
        "mkdir /n; mkdir /n/m; write /n/m/f new; symlink /n/l f", "",
        {"/n": None, "/n/m": None, "/n/m/f": "new", "/n/l": "->f"}),
    "changed_alike": Case("write /d/f same", "write /d/f same", {"/d/f": "same"}),
    "stored_alike": Case("store /d/f same", "store /d/f same", {"/d/f": "same"}),
    "created_alike": Case("write /e/n same", "write /e/n same", {"/e/n": "same"}),
    "changed_changed": Case(
        "write /d/f mine", "write /d/f theirs", {"/d/f": "theirs", "/d/f!": "mine"}),
    "appended_appended": Case(
        "append /d/f +a", "append /d/f +b", {"/d/f": "base+b", "/d/f!": "base+a"}),
    "changed_stored": Case(
        "write /d/f mine", "store /d/f theirs", {"/d/f": "theirs", "/d/f!": "mine"}),
    "stored_changed": Case(
        "store /d/f mine", "write /d/f theirs", {"/d/f": "theirs", "/d/f!": "mine"}),
    "saved_by_rename_changed": Case(
        "write /d/tmp mine; rename /d/tmp /d/f", "write /d/f theirs",
        {"/d/f": "theirs", "/d/f!": "mine"}),
    "created_created": Case(
        "write /e/n mine", "write /e/n theirs", {"/e/n": "theirs", "/e/n!": "mine"}),
    "changed_deleted": Case("append /d/f +a", "delete /d/f", {"/d/f": "base+a"}),
    "deleted_changed": Case("delete /d/f", "write /d/f theirs", {"/d/f": "theirs"}),
    "deleted_stored": Case("delete /d/f", "store /d/f theirs", {"/d/f": "theirs"}),
    "deleted_deleted": Case("delete /d/f", "delete /d/f", gone="/d/f"),
    "deleted_renamed": Case("delete /d/f", "rename /d/f /e/f", gone="/d/f"),
    "renamed_deleted": Case("rename /d/f /e/f", "delete /d/f", gone="/d/f"),
    "renamed_changed": Case("rename /d/f /e/h", "write /d/f theirs", {"/e/h": "theirs"}, "/d/f"),
    "renamed_stored": Case("rename /d/f /e/h", "store /d/f theirs", {"/e/h": "theirs"}, "/d/f"),
    "changed_renamed": Case("write /d/f mine", "rename /d/f /e/h", {"/e/h": "mine"}, "/d/f"),
    "stored_renamed": Case("store /d/f mine", "rename /d/f /e/h", {"/e/h": "mine"}, "/d/f"),
    "changed_stored_and_renamed": Case(
        "write /d/f mine", "store /d/f theirs; rename /d/f /e/h",
        {"/e/h": "theirs", "/e/h!": "mine"}, "/d/f"),
    "renamed_renamed": Case("rename /d/f /d/x", "rename /d/f /e/y", {"/e/y": "base"}, "/d/f"),
    "renamed_onto_a_new_file": Case(
        "rename /d/f /e/n", "write /e/n theirs", {"/e/n": "theirs", "/e/n!": "base"}, "/d/f"),
    "renamed_onto_a_changed_file": Case(
        "rename /d/f /d/g", "write /d/g theirs", {"/d/g": "theirs", "/d/g!": "base"}, "/d/f"),
    "names_swapped": Case(
        "rename /d/f /d/t; rename /d/g /d/f; rename /d/t /d/g", "",
        {"/d/f": "other", "/d/g": "base"}),
    "folder_deleted_unchanged": Case(_RM_D, "", gone=_D),
    "folder_deleted_file_created": Case(_RM_D, "write /d/n new", {"/d/n": "new"}, "/d/f /d/g"),
    "folder_deleted_file_changed": Case(_RM_D, "write /d/f theirs", {"/d/f": "theirs"}, "/d/g"),
    "file_created_folder_deleted": Case("write /d/n new", _RM_D, {"/d/n": "new"}, "/d/f /d/g"),
    "file_changed_folder_deleted": Case("write /d/f mine", _RM_D, {"/d/f": "mine"}, "/d/g"),
    "folder_made_again": Case(
        f"{_RM_D}; mkdir /d; write /d/f mine", "write /d/n new",
        {"/d/f": "mine", "/d/n": "new"}, "/d/g"),
    "folder_made_twice": Case(
        "mkdir /n; write /n/a mine", "mkdir /n; write /n/b theirs",
        {"/n": None, "/n/a": "mine", "/n/b": "theirs"}),
    "folder_against_file": Case(
        "mkdir /n; write /n/a mine", "write /n theirs",
        {"/n": "theirs", "/n!": None, "/n!/a": "mine"}),
    "folder_renamed_file_changed": Case(
        "rename /d /e/d", "write /d/f theirs",
        {"/e/d": None, "/e/d/f": "theirs", "/e/d/g": "other"}, _D),
    "file_replaces_its_folder": Case(
        "rename /d/f /t; delete /d/g; rmdir /d; rename /t /d", "", {"/d": "base"}, _D),
    "folders_moved_into_each_other": Case(
        "rename /d /e/d", "rename /e /d/e", {"/d/e": None}, "/e"),
}
# fmt: on


async def build(client, top):
    await client.mkdir(top)
    for path, text in BEFORE.items():
        await (
            client.mkdir(top + path) if text is None else client.store(top + path, text.encode())
        )


async def perform(client, top, script):
    for step in filter(None, script.split("; ")):
        verb, path, *rest = step.split()
        path = top + path
        if verb in ("write", "append"):
            async with await client.open(path, verb[0]) as file:
                await file.pwrite(rest[0].encode(), 0)
        elif verb == "store":
            await client.store(path, rest[0].encode())
        elif verb == "rename":
            await client.rename(path, top + rest[0])
        elif verb == "symlink":
            await client.symlink(rest[0], path)
        else:
            await getattr(client, verb)(path)


async def walk(client, top, below=""):
    """Each path under `top` with its bytes, a link's target, or None."""
    found = {}
    for entry in await client.scandir(top + below or "/"):
        path = f"{below}/{entry.name}"
        if entry.is_directory:
            found |= {path: None, **await walk(client, top, path)}
        else:
            link = entry.is_symlink and f"->{entry.target}".encode()
            found[path] = link or await client.fetch(top + path)
    return found


async def tree(client, top):
    """As in `Case.expected`. The conflict copies must be just those that are recorded."""
    found = await walk(client, top)
    recorded = [it.path for it in await client.conflicts() if it.path.startswith(top + "/")]
    assert sorted(recorded) == sorted(top + p for p in found if ".conflict-" in p.split("/")[-1])
    short = {re.sub(r"\.conflict-[^/]*", "!", p): v and v.decode() for p, v in found.items()}
    assert len(short) == len(found), f"a conflict has two copies: {sorted(found)}"
    return short
