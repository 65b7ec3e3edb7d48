"""One TOML file of top-level keys, whose errors name the file, the line and the cause."""

import os
import re
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from pfs.config import values
from pfs.config.text import decode_text
from pfs.core import limits
from pfs.core.errors import Denied, Invalid, NotFound
from pfs.core.names import PathLike, printable

_POSITION = re.compile(r" \(at (?:line (\d+), column \d+|end of document)\)$")
_BLANKS = re.compile(r"""("(?:\\.|[^"\\\n])*"|'[^'\n]*')|[\xa0\u2000-\u200b\u202f\u3000]""")


class Document:
    def __init__(self, path: PathLike) -> None:
        self.path = Path(os.path.expanduser(os.fsdecode(path))).absolute()
        raw = self._read()
        try:
            # Text that was pasted from a page has other spaces than TOML allows.
            text = _BLANKS.sub(lambda match: match[1] or " ", decode_text(raw))
        except Invalid as error:
            raise self._error(None, error.message) from None
        self._lines = text.split("\n")
        try:
            self._values = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise self._syntax_error(str(error)) from None

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def check_keys(self, role: str, keys_by_role: Mapping[str, Collection[str]]) -> None:
        for key, value in self._values.items():
            if isinstance(value, dict):
                raise self.error(key, "tables are not used; put every key at the top level")
            if key not in keys_by_role[role]:
                raise self.error(key, f"unknown key; {_suggestion(key, role, keys_by_role)}")

    def get(self, key: str, read: values.Reader, default: Any = None) -> Any:
        if key not in self._values:
            return default
        try:
            return read(self._values[key])
        except Invalid as error:
            raise self.error(key, error.message) from None

    def require(self, key: str, read: values.Reader, example: str) -> Any:
        if key not in self._values:
            raise self._error(None, f"`{key}` is missing; add a line such as {key} = {example}")
        return self.get(key, read)

    def given(self, readers: Mapping[str, values.Reader]) -> dict[str, Any]:
        return {key: self.get(key, read) for key, read in readers.items() if key in self}

    def location(self, key: str) -> Path | None:
        text: str | None = self.get(key, values.text)
        if text is None:
            return None
        # The file's UTF-8 names the same bytes in every locale, also in a service's.
        return self.path.parent / os.path.expanduser(os.fsdecode(text.encode()))

    def error(self, key: str, cause: str) -> Invalid:
        start = re.compile(rf"""\s*\[*\s*["']?{re.escape(key)}["']?\s*[=.\]]""")
        line = next((n for n, text in enumerate(self._lines, 1) if start.match(text)), None)
        return self._error(line, f"{key[:80]}: {cause}")

    def _error(self, line: int | None, cause: str) -> Invalid:
        where = f"{self.path}, line {line}" if line else self.path
        return Invalid(printable(f"{where}: {cause}"))

    def _read(self) -> bytes:
        try:
            with self.path.open("rb") as file:
                raw = file.read(limits.MIB + 1)
        except IsADirectoryError:
            raise self._error(None, "this is a directory; name a .toml file in it") from None
        except (FileNotFoundError, NotADirectoryError):
            cause = "no such configuration file; check the path, or make one with `pfs init`"
            raise NotFound(self._error(None, cause).message) from None
        except PermissionError:
            cause = "permission denied; let this user read the file"
            raise Denied(self._error(None, cause).message) from None
        except (OSError, ValueError) as error:
            raise self._error(None, f"cannot be read: {error}") from None
        if len(raw) > limits.MIB:
            raise self._error(None, "over 1 MiB, so not a configuration file; check the path")
        return raw

    def _syntax_error(self, message: str) -> Invalid:
        position = _POSITION.search(message)
        if position is None:
            return self._error(None, "this is not TOML; write lines of `key = value`")
        line = int(position[1] or len(self._lines))
        cause, text = message[: position.start()], self._lines[line - 1]
        if "overwrite" in cause:
            key = text.partition("=")[0].strip()
            return self._error(line, f"{key} is set twice; keep one of the two lines")
        if any(quote in text for quote in "\u201c\u201d\u201e\u2018\u2019"):
            remedy = 'use straight quotes (") in place of curly ones'
        elif text.startswith("```"):
            remedy = "remove the lines of backticks that came with a paste"
        elif "\\" in text:
            remedy = "write a backslash as \\\\"
        else:
            remedy = 'write `key = value`, with text, sizes and times in quotes: "64KiB"'
        return self._error(line, f"not valid TOML ({cause[:1].lower()}{cause[1:]}); {remedy}")


def _suggestion(key: str, role: str, keys_by_role: Mapping[str, Collection[str]]) -> str:
    from difflib import get_close_matches

    nearest = get_close_matches(key.lower(), keys_by_role[role], n=1, cutoff=0)[0]
    homes = " or ".join(other for other, keys in keys_by_role.items() if key in keys)
    if homes:
        return f"it belongs in a {homes} file, and this is read as a {role} file"
    return f"did you mean `{nearest}`?"
