"""Shell completion, of paths in the cluster too."""

import os
import stat
from typing import Any

import click
from click.shell_completion import CompletionItem, get_completion_class

from pfs.cli.output import write_bytes
from pfs.cli.running import run
from pfs.cli.table import COMPLETION_VARIABLE, root
from pfs.core.names import to_text

_SECONDS = 2.0

# Click's own script lets the shell split names at spaces, and puts a space after a directory.
_BASH = rf"""_pfs_completion() {{
    local kind value
    COMPREPLY=()
    while IFS=, read -r kind value; do
        case $kind in
            dir) compopt -o dirnames ;;
            file) compopt -o default ;;
            plain) COMPREPLY+=("$value") ;;
            remote)
                COMPREPLY+=("$(printf %q "$value")")
                [[ $value == */ ]] && compopt -o nospace ;;
        esac
    done < <(COMP_WORDS="${{COMP_WORDS[*]}}" COMP_CWORD=$COMP_CWORD \
        {COMPLETION_VARIABLE}=bash_complete "$1" 2>/dev/null)
    return 0
}}
complete -F _pfs_completion pfs
"""


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Print the script that completes commands and paths in a shell.

    \b
    In ~/.bashrc:  eval "$(pfs completion bash)"
    In ~/.zshrc:   eval "$(pfs completion zsh)"
    In fish:       pfs completion fish | source
    """
    kind = get_completion_class(shell)
    assert kind is not None
    script = _BASH if shell == "bash" else kind(root, {}, "pfs", COMPLETION_VARIABLE).source()
    write_bytes(script.encode())


def remote_paths(config: str | None, incomplete: str) -> list[CompletionItem]:
    """Nothing if the cluster does not answer soon. Names that need escapes are left out."""
    head, slash, start = os.fsencode(incomplete or "/").rpartition(b"/")

    async def names(reactor: Any) -> list[bytes]:
        from pfs.client.by_path import list_directory
        from pfs.client.connecting import open_volume
        from pfs.client.volume import timed

        volume = await open_volume(
            reactor, config and os.path.expanduser(config), _SECONDS, "never"
        )
        try:
            entries = await timed(volume, list_directory(volume, head + b"/"), _SECONDS)
        finally:
            await volume.close()
        return [it.name + b"/" * stat.S_ISDIR(it.kind) for it in entries]

    try:
        paths = [to_text(head + slash + name) for name in run(names) if name.startswith(start)]
    except OSError:
        return []
    kind = "remote" if os.environ.get(COMPLETION_VARIABLE) == "bash_complete" else "plain"
    return [CompletionItem(path, kind) for path in paths if path.isprintable()]
