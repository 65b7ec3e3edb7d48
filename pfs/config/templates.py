"""The files that `init` and `enroll` write.

Only what has no default is set. The rest is shown in comments, so that a line can be appended.
"""

import json
from collections.abc import Mapping

_HINTS = {
    "meta": """\
# block_size = "64KiB"    # the unit of checksums and caching
# stripe_unit = "1MiB"    # bytes on one data server before the next takes over
# stripe_width = 8        # unset: all data servers, up to 8
# copies = 1              # 2 or more survive the loss of a disk
# lease = "10s"           # how long a dead client can delay others
# repair_after = "5m"     # a server that is away this long has its copies rebuilt
""",
    "data": """\
# scrub_interval = "7d"   # how often every block is read and checked
# scrub_rate = "20MiB"    # a second
""",
    "client": """\
# cache_size = "256MiB"
# flush_interval = "30s"  # dirty bytes are written back at least this often
# timeout = "60s"         # how long a call waits for a server
# offline_dir = "offline" # set it to keep working when the cluster is out of reach
""",
}
_TITLES = {
    "meta": "A PFS metadata server: twistd -n pfs-meta --config {file}",
    "data": "A PFS data server: twistd -n pfs-data --config {file}",
    "client": "A PFS client: pfs --config {file} ls /",
}


def render(kind: str, file: str, keys: Mapping[str, object]) -> bytes:
    """Keys whose value is None are left out."""
    lines = [f"# {_TITLES[kind].format(file=file)}", "# Paths are relative to this file.", ""]
    lines += [
        f"{key} = {json.dumps(value, ensure_ascii=False)}"
        for key, value in keys.items()
        if value is not None
    ]
    hints = [hint for hint in _HINTS[kind].splitlines() if hint.split()[1] not in keys]
    return "\n".join([*lines, "", *hints, ""]).encode()
