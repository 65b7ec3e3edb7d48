"""The manual's pages, and terminals in which to type their examples."""

import os
import re
import signal
import subprocess
from contextlib import nullcontext, suppress
from pathlib import Path

from tests.e2e.cluster import BIN, eventually

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "doc").glob("*.md"))]


def examples(page, language):
    text = (ROOT / page).read_text()
    found = re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    assert found
    return found


class Terminal:
    """A shell in a new user's home directory, with the venv active."""

    shell = ("bash", "-ec")

    def __init__(self, home, script, where=None):
        own = {key: it for key, it in os.environ.items() if not key.startswith(("PFS_", "XDG_"))}
        own |= {"HOME": str(home), "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
        self._screen = home / f".screen-{os.urandom(4).hex()}"
        with self._screen.open("wb") as screen, where or nullcontext():
            self._process = subprocess.Popen(
                # The shell outlives Ctrl-C, and so ends with its command's status.
                [*self.shell, f"trap : INT\n{script}"],
                cwd=home,
                env=own,
                stdin=subprocess.DEVNULL,
                stdout=screen,
                stderr=screen,
                start_new_session=True,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self._process.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait(30)

    def text(self):
        return self._screen.read_text()

    def shows(self, words):
        eventually(lambda: words in self.text() or self._process.poll() is not None, 90, words)
        assert words in self.text()
        return self

    def finish(self):
        with self:
            assert self._process.wait(90) == 0, self.text()
        return self.text()

    def ctrl_c(self):
        os.killpg(self._process.pid, signal.SIGINT)
        return self.finish()
