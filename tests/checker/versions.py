"""A version stands for one content, and versions never go back."""

from itertools import permutations

from tests.checker.history import Violation


def check_versions(history):
    for operations in history.by_file().values():
        reads = [it for it in operations if it.version is not None]
        for one, other in permutations(reads, 2):
            # The new version comes only once the loss is settled.
            power_lost = any(at <= max(one.end, other.end) for at in history.power_losses)
            if one.version == other.version and one.result != other.result and not power_lost:
                raise Violation(f"version {one.version} had two contents:\n  {one}\n  {other}")
            if one.end < other.start and one.version > other.version:
                raise Violation(f"the version went back:\n  {one}\n  {other}")
