"""Reads, writes, appends, truncations and sizes must be linearizable, with these exceptions only:

- A write that fails may be torn.
- A write at risk (see `risks`) may vanish, byte by byte, and bare what it covered. Once another
  client has seen a byte, only a power loss can take it.
- A byte that was seen to vanish never returns.

The file is cut into cells that no operation divides. Sets of tags are bit masks.
"""

from bisect import bisect_left, bisect_right
from functools import partial
from math import inf
from typing import NamedTuple

from tests.checker.history import runs
from tests.checker.risks import risk_of
from tests.checker.search import Step, linearize


class _Cell(NamedTuple):
    tags: int = 1
    """What it may hold now."""
    if_unsent: int = 0
    """What it may hold once the caches of `writers` are lost, which is after `kept_until`."""
    kept_until: float = inf
    writers: frozenset = frozenset()
    if_unsynced: int = 0
    """What it may hold after `power_lost_at`."""
    power_lost_at: float = inf


class _File(NamedTuple):
    cells: tuple
    least: int = 0
    most: int = 0
    """The size is between these two, unless writes vanish."""
    least_sent: int = 0
    least_synced: int = 0


_HOLE = _Cell()


def check_contents(history):
    for name, operations in history.by_file().items():
        model = _Model(name, operations, history)
        steps = [step for operation in operations if (step := model.step(operation))]
        linearize(steps, _File((_HOLE,) * len(model.edges)), name)


class _Model:
    def __init__(self, name, operations, history):
        self._operations = operations
        self._power_losses = history.power_losses
        self._writes = {it.arguments[-1]: it for it in operations if it.kind in ("write", "append")}
        self._copies = None
        edges = {0, *(edge for operation in operations for edge in _edges(operation))}
        if history.conflict_copies is not None:
            self._copies = [data for file, data in history.conflict_copies if file == name]
            edges.update(end for data in self._copies for _, end, _ in runs(data))
        self.edges = sorted(edges)

    def step(self, operation):
        kind, failed = operation.kind, operation.error is not None
        if kind in ("write", "append"):
            risk = risk_of(operation, self._operations, self._power_losses)
            return Step(operation, partial(getattr(self, f"_{kind}"), operation, risk))
        if kind == "truncate":
            return Step(operation, partial(self._truncate, *operation.arguments), optional=failed)
        if kind == "read" and not failed:
            seen = runs(operation.result, operation.arguments[0])
            return Step(operation, partial(self._read, operation, seen), observes=True)
        if kind == "size" and not failed:
            size = operation.result
            return Step(operation, partial(self._size_within, operation, size, size), observes=True)
        return None

    def _span(self, start, end):
        return range(bisect_right(self.edges, start) - 1, bisect_left(self.edges, end))

    def _write(self, operation, risk, file):
        start, length, _ = operation.arguments
        return self._put(operation, risk, start, start + length, file)

    def _append(self, operation, risk, file):
        length, start = operation.arguments[0], operation.result
        if operation.error:
            return self._put(
                operation, risk, self._floor(operation, file), file.most + length, file
            )
        file = self._size_within(operation, start, start, file)
        return file and self._put(operation, risk, start, start + length, file)

    def _put(self, operation, risk, start, end, file):
        cells, torn = list(file.cells), operation.error is not None
        for index in self._span(start, end):
            old = cells[index]
            new = old if torn else _Cell(0)
            new = new._replace(tags=new.tags | 1 << operation.arguments[-1])
            if risk.unsent and (torn or self._may_go_unsent(operation, risk, self.edges[index])):
                new = new._replace(
                    if_unsent=old.tags | old.if_unsent,
                    kept_until=min(risk.kept_until, new.kept_until),
                    writers=old.writers | {operation.client},
                )
            if risk.power_lost_at < inf or new.if_unsent:
                bared = old.tags | old.if_unsent if risk.power_lost_at < inf else 0
                at = min(risk.power_lost_at, old.power_lost_at if new.if_unsent or torn else inf)
                new = new._replace(if_unsynced=bared | old.if_unsynced, power_lost_at=at)
            cells[index] = new
        sent = not (torn or risk.unsent)
        return _File(
            tuple(cells),
            file.least if torn else max(file.least, end),
            max(file.most, end),
            max(file.least_sent, end * sent),
            max(file.least_synced, end * (sent and risk.power_lost_at == inf)),
        )

    def _may_go_unsent(self, write, risk, offset):
        """If a conflict copy was promised, it has this byte, or one written over it."""
        if self._copies is None or not risk.saved:
            return True
        kept = (self._writes.get(data[offset]) for data in self._copies if offset < len(data))
        return any(it and it.client == write.client and it.end >= write.start for it in kept)

    def _truncate(self, size, file):
        kept = bisect_left(self.edges, size)
        return _File(file.cells[:kept] + (_HOLE,) * (len(self.edges) - kept), *[size] * 4)

    def _read(self, operation, seen, file):
        start, length = operation.arguments
        end = start + len(operation.result)
        least, most = end if seen else 0, inf if end == start + length else end
        file = self._size_within(operation, least, most, file)
        if file is None or end > start + length:
            return None
        cells, sent = list(file.cells), file.least_sent
        for low, high, tag in seen:
            for index in self._span(low, high):
                cell = cells[index] = _narrowed(cells[index], 1 << tag, operation)
                if cell is None:
                    return None
                if tag and not cell.if_unsent:
                    sent = max(sent, self.edges[index + 1])
        return file._replace(cells=tuple(cells), least_sent=sent)

    def _floor(self, operation, file):
        power_was_lost = any(at <= operation.end for at in self._power_losses)
        return file.least_synced if power_was_lost else file.least_sent

    def _size_within(self, operation, least, most, file):
        least = max(least, file.least if file.least <= most else self._floor(operation, file))
        most = min(most, file.most)
        if least > most:
            return None
        cells = file.cells
        if most < file.most:
            kept = bisect_left(self.edges, most)
            if not all(_narrowed(cell, _HOLE.tags, operation) for cell in cells[kept:]):
                return None
            cells = cells[:kept] + (_HOLE,) * (len(cells) - kept)
        return _File(cells, least, most, min(file.least_sent, least), min(file.least_synced, least))


def _narrowed(cell, tag, operation):
    """The cell after it was seen to hold `tag`, or None if it cannot have."""
    tags, if_unsent, kept_until, writers, if_unsynced, power_lost_at = cell
    if tags == tag and not if_unsent:
        return cell
    if kept_until <= operation.end:
        tags |= if_unsent
    if power_lost_at <= operation.end:
        tags |= if_unsynced
    if not tag & tags:
        return None
    if operation.client in writers:
        return cell._replace(tags=tag)
    return _Cell(tag, if_unsynced=if_unsynced, power_lost_at=power_lost_at)


def _edges(operation):
    arguments, result = operation.arguments, operation.result
    match operation.kind, operation.error:
        case "write", _:
            return arguments[0], arguments[0] + arguments[1]
        case "truncate", _:
            return arguments
        case "append", None:
            return result, result + arguments[0]
        case "read", None:
            return arguments[0], *(end for _, end, _ in runs(result, arguments[0]))
        case "size", None:
            return (result,)
    return ()
