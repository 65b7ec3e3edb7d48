"""Reading configuration files."""

import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import attrs
from twisted.trial.unittest import SynchronousTestCase

from pfs.config import decode_text, default_cluster, load_client, load_data, load_meta
from pfs.config.load import KEYS
from pfs.core.errors import Invalid, NotFound
from pfs.core.settings import ClientSettings, DataSettings, MetaSettings

ROOT = Path(__file__).parents[2]
LOADERS = {"meta": load_meta, "data": load_data, "client": load_client}
LEAST = {
    "meta": 'listen = "h:1"\n',
    "data": 'listen = "h:2"\nmeta = ["h:1"]\n',
    "client": 'meta = ["h:1"]\n',
}


class Files(SynchronousTestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))

    def load_raw(self, role, content):
        path = self.folder / f"{role}.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return LOADERS[role](path)

    def settings(self, role, lines=""):
        return self.load_raw(role, LEAST[role] + lines).settings

    def complaint(self, role, lines):
        """The message for a file whose first lines are these."""
        return self.assertRaises(Invalid, self.load_raw, role, f"{lines}\n{LEAST[role]}").message


class ValueTests(Files):
    def test_sizes(self):
        sizes = {
            "4096": 4096,
            "2e6": 2_000_000,
            '"4096"': 4096,
            '"64KiB"': 65536,
            '"64 kib"': 65536,
            '"64k"': 65536,
            '"2 MB"': 2_000_000,
            '" 2mb "': 2_000_000,
            '"2\xa0MB"': 2_000_000,
            '"1.5GIB"': 3 << 29,
            '"4.1 MB"': 4_100_000,
            '"600 bytes"': 600,
        }
        for text, size in sizes.items():
            self.assertEqual(self.settings("client", f"cache_size = {text}").cache_size, size, text)

    def test_times(self):
        times = {"2": 2, "0.5": 0.5, '"30S"': 30, '"500ms"': 0.5, '"5 min"': 300, '"1.5h"': 5400}
        for text, seconds in times.items():
            self.assertEqual(self.settings("meta", f"lease = {text}").lease, seconds, text)

    def test_wrong_values_name_file_line_key_and_cause(self):
        wrong = [
            (
                "client",
                "cache_size",
                ["true", '"lots"', '"5s"', '"1,5 MB"', "[1]", "inf"],
                "a size",
            ),
            ("client", "cache_size", ["0", "-1", "1" + "0" * 400], "is not from 512 bytes"),
            ("client", "timeout", ['"5 MB"', "nan", "2026-01-01"], "not a time"),
            ("client", "harvest_high", ['"256MiB"', '"100%"', "-1"], "below cache_size"),
            ("client", "tls", ['"no"', "0"], "true or false"),
            ("client", "name", ['""', "5"], "some text"),
            ("client", "offline_dir", ['"a\\u0000"', '"c:\\new"'], "control character"),
            ("meta", "block_size", ["511", '"2MiB"'], "from 512 bytes to 1MiB"),
            ("meta", "lease", ["0", '"0s"'], "is not from 0.1s"),
            ("meta", "copies", ["0", "9", "1.5", "true"], "whole number"),
            ("meta", "status_listen", ["7400", '"host"', '":1"', '"http://a:1"'], "host:port"),
            ("meta", "status_listen", ['"h:65536"'], "above 65535"),
            ("meta", "status_listen", ['"::1:7400"'], "for IPv6"),
            ("meta", "status_listen", ['"a b:1"', '"a..b:1"'], "neither a host name"),
        ]
        for role, key, values, cause in wrong:
            for value in values:
                message = self.complaint(role, f"# {key} = 1\n{key} = {value}")
                self.assertIn(f"{self.folder}/{role}.toml, line 2: {key}: ", message)
                self.assertIn(cause, message)

    def test_a_store_url_is_never_shown(self):
        self.assertNotIn("secret", self.complaint("meta", 'store = "mysql://u:secret@h/d"'))
        config = self.load_raw("meta", LEAST["meta"] + 'store = "postgresql://u:secret@h/d"')
        self.assertEqual(config.store, "postgresql://u:secret@h/d")
        self.assertNotIn("secret", repr(config))

    def test_block_size_and_stripe_unit_fit_each_other(self):
        fitted = {
            "block_size = 512": (512, 1 << 20),
            'block_size = "1KB"': (1000, 1_048_000),
            "stripe_unit = 512": (512, 512),
            'stripe_unit = "96KiB"': (32 << 10, 96 << 10),
        }
        for line, expected in fitted.items():
            settings = self.settings("meta", line)
            self.assertEqual((settings.block_size, settings.stripe_unit), expected)
        message = self.complaint("meta", "block_size = 1024\nstripe_unit = 1536")
        self.assertIn("line 2: stripe_unit: 1536 bytes is not a multiple", message)

    def test_the_marks_fit_each_other(self):
        fitted = {'harvest_low = "10%"': (1000, 2000), "harvest_high = 100": (50, 100)}
        for line, expected in fitted.items():
            settings = self.settings("client", f"cache_size = 10000\n{line}")
            self.assertEqual((settings.harvest_low, settings.harvest_high), expected)
        self.assertIn("above", self.complaint("client", "harvest_low = 2\nharvest_high = 1"))

    def test_a_server_on_every_interface_advertises_its_host_name(self):
        config = self.load_raw("data", 'listen = "0.0.0.0:5"\nmeta = "[::1]:1"')
        self.assertEqual(config.settings.advertise, f"{socket.gethostname()}:5")
        self.assertEqual(config.settings.meta, ("[::1]:1",))


class FileTests(Files):
    def test_unknown_keys(self):
        self.assertIn("did you mean `cache_size`?", self.complaint("client", "Cache-Sise = 1"))
        self.assertIn("belongs in a meta file", self.complaint("client", "lease = 1"))
        self.assertIn("line 1: client: tables are not used", self.complaint("client", "[client]"))
        self.assertIn("a\\x1bb: unknown", self.complaint("client", '"a\\u001bb" = 1'))

    def test_a_missing_key(self):
        self.assertIn(
            "`meta` is missing", self.assertRaises(Invalid, self.load_raw, "client", "").message
        )

    def test_syntax_errors(self):
        causes = {
            "\ncache_size = 2MB": "line 2: not valid TOML",
            "timeout = 1\ntimeout = 2": "line 2: timeout is set twice",
            "name = \u201ca\u201d": "straight quotes",
            'offline_dir = "c:\\x"': "backslash",
            "```toml": "backticks",
            "name = " + "[" * 5000: "not TOML",
        }
        for lines, cause in causes.items():
            self.assertIn(cause, self.complaint("client", lines))

    def test_however_it_was_saved_it_reads_alike(self):
        text = '# Zoë\nname\xa0= "Zoë"\nmeta = [\n  "h:1",\n]\n'
        clean = self.load_raw("client", text)
        self.assertEqual(clean.settings.name, "Zoë")
        encodings = ["utf-8", "utf-16-le", "utf-16-be"]
        saved = [(mark, encoding) for mark in ("", "\ufeff") for encoding in encodings]
        for mark, encoding in [*saved, ("", "utf-32")]:
            for end in ("\n", "\r\n", "\r"):
                raw = (mark + text.replace("\n", end)).encode(encoding)
                self.assertEqual(self.load_raw("client", raw), clean)

    def test_a_code_page_is_harmless_in_comments_and_never_guessed_in_values(self):
        self.assertEqual(self.load_raw("client", b'# \xe9\nmeta = "h:1"').settings.meta, ("h:1",))
        error = self.assertRaises(Invalid, self.load_raw, "client", b'meta = "h:1"\nname = "\xe9"')
        self.assertIn("line 2: name: the value is not UTF-8", error.message)

    def test_the_text_decoder_keeps_the_bytes_of_names(self):
        self.assertEqual(decode_text(b"\xef\xbb\xbfa\xff\r\nb"), "a\udcff\nb")
        self.assertRaises(Invalid, decode_text, b"\xff\xfea\0b")

    def test_what_is_not_a_configuration_file(self):
        self.assertIn("pfs init", self.assertRaises(NotFound, load_meta, self.folder / "x").message)
        self.assertIn("a directory", self.assertRaises(Invalid, load_meta, self.folder).message)
        self.assertIn("over 1 MiB", self.complaint("meta", "#" * (1 << 20)))

    def test_paths_are_relative_to_the_file(self):
        config = self.load_raw("data", LEAST["data"] + 'directory = "d"\ncertificate = "/k/a.crt"')
        self.assertEqual(config.directory, self.folder / "d")
        self.assertEqual((config.tls.ca, config.tls.key), (Path("/k/ca.crt"), Path("/k/a.key")))

    def test_a_client_looks_at_the_environment_and_then_the_default_cluster(self):
        places = {"HOME": str(self.folder), "XDG_DATA_HOME": str(self.folder), "PFS_CONFIG": ""}
        self.enterContext(mock.patch.dict(os.environ, places))
        self.assertIn("pfs up", self.assertRaises(NotFound, load_client, None).message)
        default_cluster().mkdir(parents=True)
        (default_cluster() / "client.toml").write_text('meta = "default:1"')
        self.assertEqual(load_client(None).settings.meta, ("default:1",))
        os.environ["PFS_CONFIG"] = str(self.load_raw("client", LEAST["client"]).path)
        self.assertEqual(load_client(None).settings.meta, ("h:1",))

    def test_reading_imports_no_certificate_library(self):
        check = "import sys, pfs.config, pfs.wire.tcp; sys.exit('cryptography' in sys.modules)"
        self.assertEqual(subprocess.run([sys.executable, "-c", check], timeout=60).returncode, 0)


class ExampleTests(Files):
    def test_every_setting_has_a_key_an_example_and_a_line_in_the_manual(self):
        manual = (ROOT / "doc/configuration.md").read_text()
        kinds = {"meta": MetaSettings, "data": DataSettings, "client": ClientSettings}
        for role, kind in kinds.items():
            self.assertLessEqual(set(attrs.fields_dict(kind)), set(KEYS[role]))
            example = (ROOT / "conf" / f"{role}.toml").read_text()
            for key in KEYS[role]:
                self.assertIn(f"`{key}`", manual)
                self.assertTrue(f"{key} = " in example or key == "cluster", key)

    def test_the_examples_show_the_defaults(self):
        particular = ("listen", "meta", "name", "harvest_low", "harvest_high")
        for role, load in LOADERS.items():
            example, default = load(ROOT / "conf" / f"{role}.toml").settings, self.settings(role)
            changes = {key: getattr(default, key) for key in particular if hasattr(default, key)}
            self.assertEqual(attrs.evolve(example, **changes), default)

    def test_the_small_cache_profile(self):
        client = load_client(ROOT / "conf/small-cache/client.toml").settings
        self.assertEqual(
            (client.cache_size, client.harvest_low, client.harvest_high, client.flush_interval),
            (2_000_000, 50_000, 100_000, 30),
        )
        self.assertEqual(load_meta(ROOT / "conf/small-cache/meta.toml").settings.block_size, 1024)
