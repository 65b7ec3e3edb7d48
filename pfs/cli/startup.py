"""What makes the process start and end quickly. Most of `pfs ls` is spent importing."""

import atexit
import gc
import os
import sys
from importlib.util import LazyLoader, find_spec, module_from_spec

from pfs.runtime.garbage import collect_rarely

_IMPORTING_THRESHOLD = 300_000


def begin_process() -> None:
    _fill_closed_streams()
    # Modules are not garbage. Searching them for it, now and at exit, costs a quarter of the time.
    gc.set_threshold(_IMPORTING_THRESHOLD)
    atexit.register(gc.freeze)
    # Twisted imports this, and with it urllib and email, only to offer it under an old name.
    _import_on_first_use("http.cookiejar")


def imports_are_done() -> None:
    if gc.get_threshold()[0] == _IMPORTING_THRESHOLD:
        collect_rarely()


def _import_on_first_use(name: str) -> None:
    spec = None if name in sys.modules else find_spec(name)
    if spec is not None and spec.loader is not None:
        spec.loader = LazyLoader(spec.loader)
        sys.modules[name] = module = module_from_spec(spec)
        spec.loader.exec_module(module)
        package, _, last = name.rpartition(".")
        setattr(sys.modules[package], last, module)


def _fill_closed_streams() -> None:
    """Or a socket would get that number, and a file's bytes with it. Reading still fails."""
    for name in ("stdin", "stdout", "stderr"):
        if getattr(sys, name) is None:
            setattr(sys, name, os.fdopen(os.open(os.devnull, os.O_WRONLY), "w"))
