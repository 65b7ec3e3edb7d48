"""A cluster's status in sentences, for `pfs status` and the status page alike."""

from pfs.core.names import to_text
from pfs.core.wording import count_text, size_text
from pfs.wire.metadata.admin import RepairStatus, ServerStatus


def server_line(server: ServerStatus) -> str:
    files, name = count_text(server.files_left, "file"), server.name
    return {
        "down": f"{name} is down, with copies of {files}. If it is gone for good, run "
        f"`pfs drain --lost {name}`.",
        "draining": f"{name} is being drained: {files} to go.",
        "drained": f"{name} is drained. It may be stopped and removed.",
        "replaced": f"{name} has a new disk. The old one is still needed for {files}.",
        "lost": f"{name} was given up. It is still needed for {files}.",
    }.get(server.state, "")


def repair_lines(repair: RepairStatus) -> list[str]:
    lines = []
    if repair.unreadable:
        lines.append(f"Unreadable: {count_text(repair.unreadable, 'file')}.")
        lines += (f"  {to_text(path)}" for path in repair.unreadable_paths)
        if repair.unreadable > len(repair.unreadable_paths):
            lines.append("  and more; `pfs fsck` lists them all")
    if repair.under_replicated:
        lines.append(f"Under-replicated: {count_text(repair.under_replicated, 'file')}.")
    if repair.working:
        lines.append(f"Being repaired: {count_text(repair.working, 'file')}.")
    if repair.obstacle:
        lines.append(f"Repair is held up: {repair.obstacle}.")
    if repair.repaired_files or repair.repaired_bytes:
        files = count_text(repair.repaired_files, "file")
        lines.append(f"Repaired so far: {files}, {size_text(repair.repaired_bytes)}.")
    if repair.surveying:
        lines.append("The copies are being counted again.")
    return lines
