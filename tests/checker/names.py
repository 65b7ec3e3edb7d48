"""Name operations, `store` and `fetch` must be linearizable, without exception.

So one that was answered took effect once and for good, and one that failed at most once. The
directories in which the names lie exist all along, and start empty.
"""

import math
import posixpath
from functools import partial

from tests.checker.search import Step, linearize

DIRECTORY = "directory"
_OBSERVERS = ("fetch", "stat", "listdir")


def check_names(history):
    steps = []
    for operation in _sent(history.operations):
        failed = operation.error is not None
        observes = operation.kind in _OBSERVERS or operation.result is not None
        if operation.file is None and not (failed and observes):
            steps.append(Step(operation, partial(_apply, operation), observes, optional=failed))
    linearize(steps, frozenset(), "names")


def _sent(operations):
    """A client that has said it is closed sends no more. Each doubtful call doubles the search."""
    closed_at = {}
    for it in operations:
        if it.error and "the client is closed" in it.message:
            closed_at[it.client] = min(it.end, closed_at.get(it.client, it.end))
    return [
        it for it in operations if not (it.error and it.start >= closed_at.get(it.client, math.inf))
    ]


def _apply(operation, state):
    names = dict(state)
    result = _answer(names, operation.kind, *operation.arguments)
    return frozenset(names.items()) if operation.error or result == operation.result else None


def _answer(names, kind, path, other=None):
    """What one machine would answer. `names` maps paths to contents, and is changed."""
    found = names.get(path)
    match kind:
        case "listdir":
            return sorted(posixpath.basename(it) for it in names if posixpath.dirname(it) == path)
        case "create" | "mkdir" if found is not None:
            return "EEXIST"
        case "create" | "mkdir":
            names[path] = DIRECTORY if kind == "mkdir" else b""
        case "store" | "fetch" | "delete" if found == DIRECTORY:
            return "EISDIR"
        case "store":
            names[path] = other
        case _ if found is None:
            return "ENOENT"
        case "fetch":
            return found
        case "stat":
            return found if found == DIRECTORY else len(found)
        case "rmdir" if found != DIRECTORY:
            return "ENOTDIR"
        case "delete" | "rmdir":
            del names[path]
        case "rename" if other in names and (names[other] == DIRECTORY) != (found == DIRECTORY):
            return "ENOTDIR" if found == DIRECTORY else "EISDIR"
        case "rename":
            names[other] = names.pop(path)
    return None
