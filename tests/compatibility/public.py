"""Lists what is public, one fact a line, so that adding something changes no existing line.

`python -m tests.compatibility.public` adds what is new to public.txt.
"""

import inspect
import re
from importlib import import_module
from pathlib import Path

import attrs
import click
from fsspec import AbstractFileSystem
from twisted.application.service import IServiceMaker
from twisted.plugin import getPlugins

from pfs.cli.table import root
from pfs.config.load import KEYS, SYNC_KEYS
from pfs.data.monitor import routes
from pfs.meta.web.monitor import Monitor

LIST = Path(__file__).with_name("public.txt")
MODULES = ("pfs", "pfs.blocking", "pfs.classic", "pfs.fsspec")


def promised():
    return set(LIST.read_text().splitlines())


def present():
    return {*_python(), *_commands(), *_configuration(), *_routes()}


def function_facts(name, function):
    yield name
    parameters = inspect.signature(function).parameters.values()
    for place, it in enumerate(it for it in parameters if it.name not in ("self", "cls")):
        stars = {it.VAR_POSITIONAL: "*", it.VAR_KEYWORD: "**"}.get(it.kind, "")
        default = "" if it.default is it.empty else f"={it.default!r}"
        where = "" if it.kind in (it.KEYWORD_ONLY, it.VAR_KEYWORD) else f"{place}: "
        yield f"{name}({where}{stars}{it.name}{default})"


def _class_facts(name, kind):
    yield name
    if issubclass(kind, OSError):
        yield f"{name} is an OSError"
        return
    if issubclass(kind, AbstractFileSystem):  # Its methods are fsspec's to define.
        yield from function_facts(name, kind.__init__)
        yield f"{name} is an AbstractFileSystem for {kind.protocol}"
        return
    ours = [base for base in kind.__mro__ if base.__module__.split(".")[0] == "pfs"]
    members = {member for base in ours for member in vars(base)}
    members |= {field.name for field in attrs.fields(kind)} if attrs.has(kind) else set()
    for base in ours:
        if inspect.isfunction(made := vars(base).get("__init__")) and not attrs.has(base):
            members |= set(re.findall(r"self\.(\w+) =", inspect.getsource(made)))
    for member in members:
        if member.startswith("_") and not re.fullmatch(r"__a?(enter|iter)__", member):
            continue
        found = getattr(kind, member, None)
        if inspect.isfunction(found):
            yield from function_facts(f"{name}.{member}", found)
        else:
            yield f"{name}.{member}"
    for place, field in enumerate(getattr(kind, "_fields", ())):
        yield f"{name}[{place}] is {field}"


def _python():
    for module in map(import_module, MODULES):
        for name in module.__all__:
            found = getattr(module, name)
            facts = _class_facts if inspect.isclass(found) else function_facts
            yield from facts(f"{module.__name__}.{name}", found)


def _commands():
    context = click.Context(root)
    commands = {f"pfs {it}": root.get_command(context, it) for it in root.list_commands(context)}
    for name, command in {"pfs": root, **commands}.items():
        yield f"$ {name}"
        for parameter in command.params:
            flags = parameter.opts if isinstance(parameter, click.Option) else []
            yield from (f"$ {name} {flag}" for flag in flags)
            for choice in getattr(parameter.type, "choices", ()):
                yield " ".join(["$", name, *flags[-1:], choice])
    for plugin in getPlugins(IServiceMaker):
        if plugin.tapname.startswith("pfs-") and "config" in plugin.options():
            yield f"$ twistd {plugin.tapname} --config"


def _configuration():
    for kind, keys in {**KEYS, "sync": SYNC_KEYS}.items():
        yield from (f"{kind}.toml: {key}" for key in keys)


def _routes():
    for kind, paths in ("meta", Monitor(None, None).routes), ("data", routes(None)):
        yield from (f"GET {kind} {path.decode()}" for path in paths if path != b"/style.css")


if __name__ == "__main__":
    LIST.write_text("".join(f"{line}\n" for line in sorted(promised() | present())))
