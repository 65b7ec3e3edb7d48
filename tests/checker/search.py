"""The search for one order of operations that keeps to real time and that a model accepts."""

from collections.abc import Callable
from math import inf

from attrs import frozen

from tests.checker.history import Operation, Violation

_MOST_STATES = 2_000_000


@frozen
class Step:
    operation: Operation
    apply: Callable
    """From a state to the next one, or to None if the operation cannot have happened there."""
    observes: bool = False
    optional: bool = False
    """It may take effect at any time after its start, or never."""


def linearize(steps, state, subject):
    steps = sorted(steps, key=lambda step: step.operation.start)
    starts = [step.operation.start for step in steps]
    ends = [inf if step.optional else step.operation.end for step in steps]
    required = sum(1 << index for index, step in enumerate(steps) if not step.optional)

    def ready(done):
        found, horizon, waiting = [], inf, ~done & ((1 << len(steps)) - 1)
        while waiting:
            index = (waiting & -waiting).bit_length() - 1
            if starts[index] > horizon:
                break
            found.append(index)
            horizon = min(horizon, ends[index])
            waiting &= waiting - 1
        return sorted(found, key=ends.__getitem__)

    def successors(done, state):
        found = []
        for index in ready(done):
            step = steps[index]
            after = step.apply(state)
            if after == state and step.observes:
                return [(done | 1 << index, after)]
            if after is not None and not (step.optional and after == state):
                found.append((done | 1 << index, after))
        return found[::-1]

    seen, stack, furthest = set(), [(0, state)], 0
    while stack:
        done, state = node = stack.pop()
        if done & required == required:
            return
        if node in seen:
            continue
        seen.add(node)
        if len(seen) > _MOST_STATES:
            raise Violation(f"{subject}: too much ran at once for the search to end")
        if (done & required).bit_count() > (furthest & required).bit_count():
            furthest = done
        stack += successors(done, state)
    stuck = "".join(f"\n  {steps[i].operation}" for i in ready(furthest) if not steps[i].optional)
    raise Violation(f"{subject}: no order explains the history. The best one stops at:{stuck}")
