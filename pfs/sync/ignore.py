"""Which paths are left alone, on both sides."""

import fnmatch
import re

from pathspec import GitIgnoreSpec

from pfs.config import decode_text
from pfs.core.names import to_text
from pfs.sync.paths import STATE_NAME, split

IGNORE_FILE = b".pfsignore"
LINK_DRAFT_PREFIX = b".pfs-link-"

_SWAP_FILES = (
    *(".*.sw[a-px]", "*.sw[po]", "*~", ".#*", "#*#", ".*.kate-swp", ".goutputstream-*"),
    *(".~lock.*#", "~$*", "*___jb_tmp___", "*___jb_old___"),
)
_SWAP_FILE = re.compile("|".join(map(fnmatch.translate, _SWAP_FILES)).encode())


class Ignore:
    def __init__(self, saved: bytes = b"") -> None:
        """`saved` is the content of `.pfsignore`."""
        self.saved = saved
        lines = [line for line in decode_text(saved).split("\n") if _is_pattern(line)]
        self._spec = GitIgnoreSpec.from_lines(lines) if lines else None

    def matches(self, path: bytes, is_folder: bool) -> bool:
        """The caller has found that no folder above it is ignored."""
        name = split(path)[1]
        if name == STATE_NAME or name.startswith(LINK_DRAFT_PREFIX):
            return True
        if self._spec is not None:
            verdict = self._spec.check_file(to_text(path) + "/" * is_folder).include
            if verdict is not None:
                return verdict
        return not is_folder and _SWAP_FILE.match(name) is not None


def _is_pattern(line: str) -> bool:
    """As in git, a malformed pattern matches nothing."""
    try:
        return bool(line) and bool(GitIgnoreSpec.from_lines([line]).patterns)
    except (ValueError, re.error):
        return False
