"""The `pfs` command. doc/commands.md describes it.

A command is a click command, named in `table`. Its module is imported when it is needed, or for
`pfs --help`. `options`, `running`, `output` and `progress` hold what commands share. A command
fails by raising an `OSError`, which `errors` turns into one line.
"""

import sys
from collections.abc import Sequence

from pfs.cli.startup import begin_process


def main(arguments: Sequence[str] | None = None) -> int:
    if arguments is None:
        begin_process()
    try:
        from pfs.cli.table import dispatch

        return dispatch(list(sys.argv[1:] if arguments is None else arguments))
    except KeyboardInterrupt:
        print("pfs: interrupted", file=sys.stderr)
        return 1
