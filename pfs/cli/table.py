"""Which commands there are, and the way from the arguments to an exit status."""

import os
import sys
from importlib import import_module

import click

from pfs.cli.errors import Reported, complain, explain
from pfs.cli.options import config_option
from pfs.cli.output import say, silence

# Under each heading of the help: the command's name, and "module:function" in this package.
SECTIONS: dict[str, dict[str, str]] = {
    "Setting up": {
        "init": "setup:init",
        "up": "setup:up",
        "enroll": "setup:enroll",
        "renew": "setup:renew",
        "completion": "completion:completion",
    },
    "Files": {
        "put": "copying:put",
        "get": "copying:get",
        "cat": "copying:cat",
        "ls": "listing:ls",
        "stat": "listing:stat",
        "mkdir": "names:mkdir",
        "mv": "names:mv",
        "rm": "names:rm",
    },
    "Mount, sync and offline work": {
        "mount": "mounting:mount",
        "sync": "sync:sync",
        "pin": "offline:pin",
        "unpin": "offline:unpin",
        "conflicts": "conflicts:conflicts",
        "resolve": "conflicts:resolve",
    },
    "Reports": {
        "status": "status:status",
        "df": "reports:df",
        "tokens": "reports:tokens",
        "bench": "bench:bench",
    },
    "Administration": {
        "fsck": "fsck:fsck",
        "copies": "copies:copies",
        "drain": "drain:drain",
        "backup": "backups:backup",
        "restore": "backups:restore",
        "evict": "access:evict",
        "revoke": "access:revoke",
    },
}
_COMMANDS = {name: home for section in SECTIONS.values() for name, home in section.items()}
COMPLETION_VARIABLE = "_PFS_COMPLETE"


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in _COMMANDS:
            return _load(cmd_name)
        if ctx.resilient_parsing or cmd_name.startswith("-"):
            return None
        from difflib import get_close_matches

        near = get_close_matches(cmd_name, _COMMANDS, 1)
        ctx.fail(f"No such command '{cmd_name}'" + (f" (is '{near[0]}' meant?)" if near else ""))

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, _COMMANDS))
        for heading, names in SECTIONS.items():
            with formatter.section(heading):
                formatter.write_dl(
                    [(name.ljust(width), _load(name).get_short_help_str(200)) for name in names]
                )


def _load(name: str) -> click.Command:
    module, _, function = _COMMANDS[name].partition(":")
    command: click.Command = getattr(import_module(f"pfs.cli.{module}"), function)
    return command


@click.group("pfs", cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@config_option
@click.version_option(package_name="txpfs", message="pfs %(version)s")
def root() -> None:
    """PFS, a coherent parallel file system. `pfs up` starts a cluster on this machine."""


def dispatch(arguments: list[str]) -> int:
    if instruction := os.environ.get(COMPLETION_VARIABLE):
        from click.shell_completion import shell_complete

        return shell_complete(root, {}, "pfs", COMPLETION_VARIABLE, instruction)
    try:
        return _invoke(arguments)
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "pfs"
        complain(f"{' '.join(error.format_message().split()).rstrip('.')}; see `{command} --help`")
        return 2
    except click.ClickException as error:
        complain(error.format_message())
        return error.exit_code
    except Reported:
        return 1
    except BrokenPipeError:
        silence(sys.stdout)  # The reader has all that it wants.
        return 0
    except OSError as error:
        complain(explain(error))
        return 1


def _invoke(arguments: list[str]) -> int:
    if not arguments:
        say(*root.get_help(root.make_context("pfs", [], resilient_parsing=True)).splitlines())
        return 2
    try:
        with root.make_context("pfs", arguments) as context:
            root.invoke(context)
    except click.exceptions.Exit as end:
        return end.exit_code
    return 0
