"""Writes the tables of messages in doc/protocol.md from the classes themselves."""

import enum
import pkgutil
import types
import typing
from importlib import import_module
from pathlib import Path

import attrs
import msgspec

import pfs.wire.metadata
from pfs.wire.callback import CALLBACK
from pfs.wire.data import DATA
from pfs.wire.messages import HANDSHAKE
from pfs.wire.metadata.table import METADATA
from pfs.wire.orders import ORDERS

PAGE = Path(__file__).parents[2] / "doc" / "protocol.md"
_MARK = "writes the rest of this page. -->\n"
_TABLES = {
    "Every connection": HANDSHAKE,
    "To the metadata server": METADATA,
    "On the callback channel": CALLBACK,
    "To a data server": DATA,
    "From the metadata server to a data server": ORDERS,
}


def is_record(kind):
    return attrs.has(kind) or issubclass(kind, msgspec.Struct)


def fields_of(kind):
    return attrs.fields(kind) if attrs.has(kind) else msgspec.structs.fields(kind)


def _spell(kind, records):
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is typing.Annotated:
        return _spell(arguments[0], records)
    if origin is typing.Literal:
        return " or ".join(f'"{it}"' for it in arguments)
    parts = [_spell(it, records) for it in arguments if it is not ...]
    if origin in (typing.Union, types.UnionType):
        return " or ".join(parts)
    if origin is dict:
        return "{" + ": ".join(parts) + "}"
    if origin is not None:
        return "[" + ", ".join(parts) + (" …]" if ... in arguments else "]")
    if kind in (None, type(None)):
        return "nil"
    if issubclass(kind, enum.Enum):
        return " or ".join(f'"{member.value}"' for member in kind)
    if is_record(kind) and kind.__name__ not in records:
        records[kind.__name__] = None
        records[kind.__name__] = _fields(kind, records)
    return kind.__name__


def _fields(kind, records):
    return ", ".join(
        f"`{field.name}`{'' if field.default in (attrs.NOTHING, msgspec.NODEFAULT) else '?'}"
        + ("" if (spelled := _spell(field.type, records)) == "int" else f" {spelled}")
        for field in fields_of(kind)
    )


def page():
    for module in pkgutil.iter_modules(pfs.wire.metadata.__path__):
        import_module(f"pfs.wire.metadata.{module.name}")
    lines, records = ["", "A field without a type is an integer."], {}
    for title, table in _TABLES.items():
        lines += ["", f"### {title}", "", "| request | fields | reply |", "|---|---|---|"]
        for name, kind in sorted(table.requests.items()):
            reply = "payload" if kind.reply_type is bytes else _spell(kind.reply_type, records)
            lines.append(f"| `{name}` | {_fields(kind, records)} | {reply} |")
    lines += ["", "### Records", "", "| record | fields |", "|---|---|"]
    lines += [f"| {name} | {fields} |" for name, fields in sorted(records.items())]
    return PAGE.read_text().partition(_MARK)[0] + _MARK + "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
