"""Options and argument types that commands share."""

import os
from typing import TYPE_CHECKING, Any

import click

from pfs.core import limits

if TYPE_CHECKING:
    from click.shell_completion import CompletionItem

_CONFIG = "pfs.config"


def _remember_config(context: click.Context, _: click.Parameter, path: str | None) -> None:
    if path is not None:
        context.meta[_CONFIG] = path


config_option = click.option(
    "--config",
    type=click.Path(readable=False),
    metavar="FILE",
    expose_value=False,
    callback=_remember_config,
    help="The client's configuration. Default: $PFS_CONFIG, then the local cluster's.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Report in JSON.")
stripe_width_option = click.option(
    "--stripe-width",
    type=click.IntRange(min=1),
    metavar="N",
    help="Over how many data servers a file is striped.",
)
copies_option = click.option(
    "--copies", type=click.IntRange(1, limits.COPIES), metavar="N", help="Copies of each byte."
)


def chosen_config(context: click.Context | None = None) -> str | None:
    """What `--config` named, before or after the command."""
    path: str | None = (context or click.get_current_context()).meta.get(_CONFIG)
    return path


class _RemotePath(click.ParamType):  # type: ignore[type-arg]
    name = "path"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> bytes:
        path = os.fsencode(value)
        if not path:
            # It would mean the root, which an unset shell variable should never do.
            self.fail("it is empty", param, ctx)
        return path

    def shell_complete(
        self, ctx: click.Context, param: click.Parameter, incomplete: str
    ) -> "list[CompletionItem]":
        from pfs.cli.completion import remote_paths

        return remote_paths(chosen_config(ctx), incomplete)


REMOTE = _RemotePath()
"""A path in the cluster, as the very bytes that were typed."""
