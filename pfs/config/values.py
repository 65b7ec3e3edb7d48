"""Readers for the kinds of value. Each raises `Invalid` with the cause and an example."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

from pfs.core.errors import Invalid
from pfs.wire.address import split_address

Reader = Callable[[Any], Any]

_SIZE_UNITS: dict[str, float] = {"": 1, "b": 1, "byte": 1, "bytes": 1}
for _power, _letter in enumerate("kmgtp", 1):
    _SIZE_UNITS |= dict.fromkeys((_letter, f"{_letter}i", f"{_letter}ib"), 1024**_power)
    _SIZE_UNITS[f"{_letter}b"] = 1000**_power

_TIME_UNITS: dict[str, float] = {
    unit: seconds
    for seconds, units in (
        (0.001, "ms msec millisecond milliseconds"),
        (1, " s sec secs second seconds"),
        (60, "m min mins minute minutes"),
        (3600, "h hr hrs hour hours"),
        (86400, "d day days"),
        (7 * 86400, "w week weeks"),
    )
    for unit in units.split(" ")
}

_QUANTITY = re.compile(r"\s*([0-9]{1,30}(?:\.[0-9]{1,30})?|\.[0-9]{1,30})\s*([a-z%]*)\s*")


def _quantity(value: Any, units: Mapping[str, float], expected: str) -> float:
    if type(value) is int or (type(value) is float and math.isfinite(value)):
        return value
    match = _QUANTITY.fullmatch(value.lower()) if isinstance(value, str) else None
    if match is None or match[2] not in units:
        raise Invalid(f"{shown(value)} is not {expected}")
    return (int(match[1]) if match[1].isdigit() else float(match[1])) * units[match[2]]


def shown(value: Any) -> str:
    text = f'"{value}"' if isinstance(value, str) else str(value)
    return text.lower() if isinstance(value, bool) else text[:80]


def exact_size(count: int) -> str:
    for power, unit in ((50, "PiB"), (40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")):
        if count and count % (1 << power) == 0:
            return f"{count >> power}{unit}"
    return f"{count} bytes"


def size(least: int, most: int = 1 << 60) -> Reader:
    def read(value: Any) -> int:
        count = _quantity(value, _SIZE_UNITS, 'a size; write bytes, or such as "64KiB" or "2 MB"')
        if not least <= count <= most:
            raise Invalid(f"{shown(value)} is not from {exact_size(least)} to {exact_size(most)}")
        return round(count)

    return read


def share_of(whole: int) -> Reader:
    """A size, or a percentage of `whole`."""
    units = _SIZE_UNITS | {"%": whole / 100}

    def read(value: Any) -> int:
        count = _quantity(value, units, 'a size or a share; write such as "100 KB" or "5%"')
        if not 0 <= count < whole:
            raise Invalid(f"{shown(value)} must be from 0 to below cache_size, {exact_size(whole)}")
        return int(count)

    return read


def duration(least: float) -> Reader:
    def read(value: Any) -> float:
        seconds = _quantity(value, _TIME_UNITS, 'a time; write seconds, or such as "30s" or "5m"')
        if not least <= seconds <= 36500 * 86400:
            raise Invalid(f"{shown(value)} is not from {least:g}s to 100 years")
        return float(seconds)

    return read


def count(least: int, most: int) -> Reader:
    def read(value: Any) -> int:
        number = _quantity(value, {"": 1}, "a whole number")
        if not least <= number <= most or number != int(number):
            raise Invalid(f"{shown(value)} is not a whole number from {least} to {most}")
        return int(number)

    return read


def switch(value: Any) -> bool:
    if not isinstance(value, bool):
        raise Invalid(f"{shown(value)} is not a switch; write true or false, without quotes")
    return value


def text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise Invalid(f"{shown(value)} is not allowed; write some text in quotes")
    if any("\udc80" <= character <= "\udcff" for character in value):
        raise Invalid("the value is not UTF-8; save the file as UTF-8")
    if any(character < " " for character in value):
        raise Invalid("the value holds a control character; write a backslash as \\\\")
    return value


def name(value: Any) -> str:
    stripped = text(value).strip()
    if len(stripped.encode()) > 255:
        raise Invalid("a name may have 255 bytes")
    return stripped


def address(value: Any) -> str:
    if not isinstance(value, str):
        raise Invalid(f'{shown(value)} is not an address; write "host:port"')
    split_address(value.strip())
    return value.strip()


def addresses(value: Any) -> tuple[str, ...]:
    if value == []:
        raise Invalid('the list is empty; write ["host:port"]')
    return tuple(map(address, value if isinstance(value, list) else [value]))


def store(value: Any) -> str | None:
    """None stands for SQLite. The value is never shown, since it may hold a password."""
    url = value.strip() if isinstance(value, str) else ""
    if url.lower() == "sqlite":
        return None
    if not url.startswith(("postgresql://", "postgres://")):
        raise Invalid('write a "postgresql://" URL, or leave the key out for SQLite')
    return text(url)
