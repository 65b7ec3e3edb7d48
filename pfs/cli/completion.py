"""Shell completion, of paths in the cluster too."""

import os
import stat
from typing import Any

import click
from click.shell_completion import CompletionItem

from pfs.cli.output import write_bytes
from pfs.cli.running import run
from pfs.cli.table import COMPLETION_VARIABLE
from pfs.core.names import to_text

_SECONDS = 2.0

# Click's own scripts split names at spaces (bash) or commas (fish), put a space after a directory,
# and mishandle --option=value.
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
_ZSH = rf"""#compdef pfs
_pfs_completion() {{
    local kind value help
    local -a answer described
    answer=("${{(@f)$(COMP_WORDS="${{words[*]}}" COMP_CWORD=$((CURRENT - 1)) \
        {COMPLETION_VARIABLE}=zsh_complete pfs 2>/dev/null)}}")
    compset -P 1 '--*='
    for kind value help in "${{answer[@]}}"; do
        case $kind,$help,$value in
            dir,*) _path_files -/ ;;
            file,*) _path_files -f ;;
            remote,_,*/) compadd -S '' -- "$value" ;;
            remote,* | plain,_,*) compadd -- "$value" ;;
            plain,*) described+=("$value:$help") ;;
        esac
    done
    (( $#described )) && _describe -V pfs described
    (( compstate[nmatches] ))
}}
if [[ $zsh_eval_context[-1] == loadautofunc ]]; then
    _pfs_completion "$@"
else
    compdef _pfs_completion pfs
fi
"""
_FISH = rf"""function _pfs_completion
    set -l word (commandline -ct)
    set -l option (string match -r -- '^--[^=]*=' "$word")
    set -l words (commandline -cp)
    for line in (env COMP_WORDS="$words" COMP_CWORD="$word" \
            {COMPLETION_VARIABLE}=fish_complete pfs 2>/dev/null)
        set -l item (string split -m 1 , -- $line)
        switch $item[1]
            case dir
                __fish_complete_directories $item[2]
            case file
                __fish_complete_path $item[2]
            case plain remote
                printf '%s\n' $item[2]
        end
    end | string replace -r -- '^' "$option"
end
complete --no-files --command pfs --arguments '(_pfs_completion)'
"""
_SCRIPTS = {"bash": _BASH, "zsh": _ZSH, "fish": _FISH}


@click.command()
@click.argument("shell", type=click.Choice(list(_SCRIPTS)))
def completion(shell: str) -> None:
    """Print the script that completes commands and paths in a shell.

    \b
    In ~/.bashrc:  eval "$(pfs completion bash)"
    In ~/.zshrc:   eval "$(pfs completion zsh)"  # after compinit
    In fish:       pfs completion fish | source
    """
    write_bytes(_SCRIPTS[shell].encode())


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
    return [CompletionItem(path, "remote") for path in paths if path.isprintable()]
