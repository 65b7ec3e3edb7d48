"""A blocking client in a process of its own, which a test can drive, freeze and kill.

with Remote(cluster.client("a")) as a:
    a.run(write, "/f", b"abc")      # calls write(client, "/f", b"abc") over there
    file = a.open("/f", "r+")       # so does any method of the client
    file.pwrite(b"x", 0)
"""

import io
import multiprocessing
import os
import signal
from functools import partial

import pfs.blocking

_SECONDS = 120
_SPAWN = multiprocessing.get_context("spawn")


def _serve(config, pipe):
    objects = [pfs.blocking.connect(config)]
    while True:
        target, action, arguments, options = pipe.recv()
        try:
            own = objects[target]
            call = getattr(own, action) if isinstance(action, str) else partial(action, own)
            result = call(*arguments, **options)
        except Exception as error:
            pipe.send(("error", error))
            continue
        if isinstance(result, io.IOBase):
            objects.append(result)
            pipe.send(("file", len(objects) - 1))
        else:
            pipe.send(("value", result))


class _Proxy:
    def __init__(self, remote, target):
        self._remote, self._target = remote, target

    def begin(self, action, *arguments, **options):
        """Start a call. `Remote.result` waits for it."""
        self._remote.pipe.send((self._target, action, arguments, options))

    def run(self, action, *arguments, **options):
        self.begin(action, *arguments, **options)
        return self._remote.result()

    def __getattr__(self, name):
        return partial(self.run, name)


class Remote(_Proxy):
    def __init__(self, config):
        super().__init__(self, 0)
        self.pipe, theirs = _SPAWN.Pipe()
        self.process = _SPAWN.Process(target=_serve, args=(config, theirs), daemon=True)
        self.process.start()
        theirs.close()

    def result(self):
        assert self.pipe.poll(_SECONDS), f"the client has not answered for {_SECONDS} s"
        kind, value = self.pipe.recv()
        if kind == "error":
            raise value
        return _Proxy(self, value) if kind == "file" else value

    def freeze(self):
        os.kill(self.process.pid, signal.SIGSTOP)

    def thaw(self):
        os.kill(self.process.pid, signal.SIGCONT)

    def kill(self):
        self.process.kill()
        self.process.join()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        self.pipe.close()
