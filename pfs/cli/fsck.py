"""`pfs fsck`."""

import click

from pfs.cli.options import config_option, json_option
from pfs.cli.output import say_in_passing, say_json
from pfs.cli.progress import Progress
from pfs.cli.running import run_with_volume
from pfs.client.volume import Volume, timed
from pfs.core.errors import PFSError
from pfs.core.names import to_text
from pfs.core.wording import count_text, inodes_text, size_text
from pfs.wire.metadata.admin import GetStatus
from pfs.wire.metadata.fsck import Check, Cursor, Finding

_BEYOND_REPAIR = ("unchecked", "unreachable", "differing")


@click.command()
@click.option("--repair", is_flag=True, help="Put right what can be. No file is deleted.")
@click.option("--quick", is_flag=True, help="Read only the first block of each copy.")
@json_option
@config_option
def fsck(repair: bool, quick: bool, as_json: bool) -> None:
    """Check the tree, every copy and every disk, while the cluster is in use.

    The exit status is 1 if a problem is left.
    """
    findings: list[Finding] = []
    progress = Progress("fsck")

    async def check(volume: Volume) -> None:
        cursor: Cursor | None = Cursor()
        await timed(volume, volume.ask(GetStatus()))
        while cursor is not None:
            # No timeout: a page takes as long as its largest file takes to read.
            page = await volume.ask(Check(cursor, repair, quick))
            findings.extend(page.findings)
            if not as_json:
                say_in_passing(*map(_line, page.findings))
            progress.advance(page.checked_bytes, page.files)
            cursor = page.next

    with progress:
        run_with_volume(check)
    left = sum(not finding.repaired for finding in findings)
    if as_json:
        say_json({"files": progress.files, "checked_bytes": progress.bytes, "findings": findings})
    else:
        found = count_text(len(findings), "problem") if findings else "no problems"
        say_in_passing(
            f"Checked {inodes_text(progress.files)}, {size_text(progress.bytes)}: {found}"
            + (f", {len(findings) - left:,} repaired." if repair and findings else ".")
        )
    if left and (repair or all(it.kind in _BEYOND_REPAIR for it in findings)):
        raise PFSError(
            f"{count_text(left, 'problem')} cannot be repaired; start the servers that are "
            "down, and replace or delete the files that have no good copy"
        )
    if left:
        raise PFSError(f"{count_text(left, 'problem')} found; run `pfs fsck --repair`")


def _line(finding: Finding) -> str:
    subject = to_text(finding.path) or (f"file {finding.file}" if finding.file else "")
    return ": ".join(filter(None, (subject, finding.text))) + " (repaired)" * finding.repaired
