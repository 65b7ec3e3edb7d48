"""What was asked and what was answered, with times from one clock.

Each write to a file fills its range with a byte of its own, its tag, from 1 to 255.

| kind | arguments | result |
|---|---|---|
| write | offset, length, tag | |
| append | length, tag | offset |
| read | offset, length | bytes |
| truncate | size | |
| size | | size |
| fsync, close | | |
| lock | start, end, exclusive | whether it was granted |
| probe | | a call that would have failed, had the handle's lock been lost |
| unlock | | |
| store | path, bytes | None, or an errno's name |
| create, mkdir, delete, rmdir | path | the same |
| rename | path, new path | the same |
| fetch | path | bytes, or an errno's name |
| stat | path | a size, "directory", or an errno's name |
| listdir | path | sorted names |
"""

import re
from collections import defaultdict
from math import inf

from attrs import define, field

GAVE_UP = "gave up"
"""The caller timed out, cancelled or died. This tells it nothing about earlier writes."""
SAVED = "saved"
"""The error said that unsent bytes are in a conflict copy."""
FAILED = "failed"


class Violation(AssertionError):
    pass


@define(eq=False)
class Operation:
    client: str
    kind: str
    arguments: tuple = ()
    file: str | None = None
    """None for an operation on names."""
    handle: int = 0
    """Tells a client's handles apart."""
    start: float = 0.0
    end: float = inf
    result: object = None
    error: str | None = GAVE_UP
    message: str = ""
    version: int | None = None
    """For a read of a whole file, the version that came with the bytes."""

    def __str__(self):
        outcome = f"{self.error} {self.message}" if self.error else brief(self.result)
        target = f"{self.file}#{self.handle} " if self.file else ""
        arguments = ", ".join(map(brief, self.arguments))
        times = f"{self.start:.6f}-{self.end:.6f}"
        return f"{times} {self.client} {target}{self.kind}({arguments}) -> {outcome}"


@define
class History:
    operations: list = field(factory=list)
    power_losses: list = field(factory=list)
    """When a data server's machine lost power."""
    conflict_copies: list | None = None
    """Pairs of a file and the bytes of a copy. None if an error is excuse enough for a loss."""

    def by_file(self):
        files = defaultdict(list)
        for operation in self.operations:
            if operation.file is not None:
                files[operation.file].append(operation)
        return files


def runs(data, offset=0):
    """Start, end and value of each stretch of equal bytes."""
    return [
        (offset + found.start(), offset + found.end(), data[found.start()])
        for found in re.finditer(rb"(.)\1*+", data, re.DOTALL)
    ]


def brief(value):
    if not isinstance(value, bytes):
        return str(value)
    return "<" + " ".join(f"{end - start}*{tag}" for start, end, tag in runs(value)[:40]) + ">"
