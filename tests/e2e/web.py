"""Asking a server's HTTP port, directly or through Chromium."""

import os
import shutil
import subprocess
import tempfile
import tomllib
from contextlib import closing
from http.client import HTTPConnection
from xml.etree import ElementTree

import pytest
from prometheus_client.parser import text_string_to_metric_families

_FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--no-proxy-server"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    *(["--no-sandbox"] if os.geteuid() == 0 else []),
)


class Web:
    def __init__(self, cluster, role="meta"):
        self.address = tomllib.loads(cluster.path(role).read_text())["status_listen"]

    def get(self, path, method="GET", **options):
        """The response, with its body as `text`."""
        with closing(HTTPConnection(self.address, timeout=30)) as connection:
            connection.request(method, path, **options)
            response = connection.getresponse()
            response.text = response.read().decode()
            return response

    def page(self, path):
        """Twisted writes pages that are also XML."""
        return ElementTree.fromstring(self.get(path).text)

    def text(self, path):
        return "".join(self.page(path).itertext())

    def metrics(self):
        """By name, or by name and label."""
        return {
            (it.name, *it.labels.values()) if it.labels else it.name: it.value
            for family in text_string_to_metric_families(self.get("/metrics").text)
            for it in family.samples
        }

    def browse(self, path, *flags):
        """The document as Chromium has it, and what Chromium logged."""
        program = shutil.which("chromium") or shutil.which("chromium-browser")
        if program is None:
            pytest.skip("there is no chromium on PATH")
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
            options = [f"--user-data-dir={profile}", "--enable-logging=stderr", "--dump-dom"]
            command = [program, *_FLAGS, *options, *flags, f"http://{self.address}{path}"]
            done = subprocess.run(command, capture_output=True, text=True, timeout=90, check=True)
        return done.stdout, done.stderr
