"""Which file goes where, in calls that take patterns and lists.

A name that exists is no pattern, and a call that would lose or leave out a file does nothing.
"""

import glob
import math
import os
import posixpath
from collections.abc import Sequence
from typing import Any

from fsspec import AbstractFileSystem
from fsspec.utils import other_paths, stringify_path

from pfs.core.errors import Invalid, NotFound

Pairs = Sequence[tuple[str, str]]

_USE_THE_COMMANDS = "copy this tree with `pfs get -r` or `pfs put -r`"


def named(fs: AbstractFileSystem, path: Any, maxdepth: int | None = None) -> list[str]:
    """What a path or pattern stands for, inner names first."""
    path = fs._strip_protocol(path)
    return [path] if fs.lexists(path) else fs.expand_path(path, maxdepth=maxdepth)[::-1]


def check_removable(path: Any) -> None:
    text = stringify_path(path)
    if not text:
        raise Invalid('the path is empty; write "/" if the root is meant')
    # An empty `Path` is ".", which would mean the root.
    if posixpath.basename(text.rstrip("/")) in (".", ".."):
        raise Invalid(". and .. cannot be removed; give the directory's own name", text)


def moves(fs: AbstractFileSystem, path1: Any, path2: Any, maxdepth: int | None) -> Pairs:
    pairs = _moves(fs, path1, path2, maxdepth)
    taken = {source for source, _ in pairs}
    for source, target in pairs:
        # No move may replace a file that has just been moved, or has yet to be.
        taken.discard(source)
        if target in taken:
            raise Invalid(f"{source} would replace another of the files that are moved", target)
        taken.add(target)
    return pairs


def _moves(fs: AbstractFileSystem, path1: Any, path2: Any, maxdepth: int | None) -> Pairs:
    several = isinstance(path1, list)
    if isinstance(path2, list):
        sources = fs._strip_protocol(path1) if several else named(fs, path1, maxdepth)[::-1]
        return _paired(sources, fs._strip_protocol(path2))
    target = fs._strip_protocol(path2)
    given = path1 if several else [path1]
    sources = sorted({it for path in given for it in named(fs, path, maxdepth)}, reverse=True)
    one = not several and fs.lexists(path1)
    if one and not stringify_path(path2).endswith("/") and not fs.isdir(target):
        return [(sources[0], target)]
    return [
        (it, it if it == target else posixpath.join(target, posixpath.basename(it)))
        for it in sources
    ]


def for_copying(
    origin: AbstractFileSystem,
    source: Any,
    destination: AbstractFileSystem,
    target: Any,
    recursive: bool,
    maxdepth: int | None,
    skip_absent: bool = False,
) -> tuple[Any, Any]:
    """The operands to give to the base class's `get`, `put` or `copy`."""
    source, target = (
        os.fspath(it) if isinstance(it, os.PathLike) else it for it in (source, target)
    )
    literal = isinstance(source, list) and isinstance(target, list)
    if recursive and not literal:
        _check_trees(origin, [source] if isinstance(source, str) else source, maxdepth)
    if literal:
        _refuse_shared(origin, _paired(source, [destination._strip_protocol(it) for it in target]))
    elif not isinstance(source, str):
        source = [_escaped(origin, it, skip_absent) for it in source]
        found = origin.expand_path(source, recursive=recursive, maxdepth=maxdepth)
        if isinstance(target, str):
            _refuse_shared(origin, _paired(found, other_paths(found, target, flatten=True)))
    elif glob.has_magic(source) and origin.exists(source):
        return _spelled_out(origin, source, destination, target, recursive, maxdepth)
    return source, target


def _check_trees(fs: AbstractFileSystem, sources: Sequence[Any], maxdepth: int | None) -> None:
    """The base class makes an empty directory of what it does not enter, and waits at a pipe."""
    limit = math.inf if maxdepth is None else maxdepth
    tops: dict[str, float] = {}
    for path in map(fs._strip_protocol, sources):
        if glob.has_magic(path) and not fs.exists(path):
            tops |= dict.fromkeys(fs.glob(path, maxdepth=maxdepth), limit - 1)
        else:
            tops[path] = limit
    pending = [(path, levels) for path, levels in tops.items() if levels > 0 and fs.isdir(path)]
    while pending:
        path, levels = pending.pop()
        for found in fs.ls(path, detail=True):
            name, kind = found["name"], found["type"]
            if name in tops or kind == "file":
                continue
            if found["islink"]:
                if levels > 1 and fs.isdir(name):
                    raise Invalid(f"it is a link to a directory; {_USE_THE_COMMANDS}", name)
            elif kind != "directory":
                raise Invalid(f"it is a special file; {_USE_THE_COMMANDS}", name)
            elif levels > 1:
                pending.append((name, levels - 1))


def _spelled_out(
    origin: AbstractFileSystem,
    source: str,
    destination: AbstractFileSystem,
    target: str | list[str],
    recursive: bool,
    maxdepth: int | None,
) -> tuple[list[str], list[str]]:
    """As two lists, which the base class takes literally."""
    path = origin._strip_protocol(source)
    found = [path]
    if origin.isdir(path):
        if not recursive:
            return [], []
        found = sorted({path, *origin.find(path, maxdepth, withdirs=maxdepth is None)})
    if isinstance(target, list):
        _paired(found, target)
        return found, target
    top = destination._strip_protocol(target)
    if not source.endswith("/") and (target.endswith("/") or destination.isdir(target)):
        top = posixpath.join(top, posixpath.basename(path))
    return found, [top + it.removeprefix(path) for it in found]


def _escaped(fs: AbstractFileSystem, given: Any, skip_absent: bool) -> str:
    path: str = fs._strip_protocol(given)
    if fs.exists(path):
        return glob.escape(path)
    if not (skip_absent or glob.has_magic(path)):
        raise NotFound("no such file or directory", path)
    return path


def _paired(sources: Sequence[str], targets: Sequence[str]) -> Pairs:
    if len(sources) != len(targets):
        raise Invalid(f"the sources number {len(sources)}, but the targets {len(targets)}")
    return list(zip(sources, targets, strict=True))


def _refuse_shared(origin: AbstractFileSystem, pairs: Pairs) -> None:
    """Directories may merge, but of two files only the last would be left."""
    firsts: dict[str, str] = {}
    for source, target in pairs:
        first = firsts.setdefault(target, source)
        if first != source and not (origin.isdir(first) and origin.isdir(source)):
            raise Invalid(f"{first} and {source} would both go here", target)
