"""`init`, `enroll` and `renew`."""

import shutil
import tempfile
from pathlib import Path

from twisted.trial.unittest import SynchronousTestCase

from pfs.cli.supervisor import data_configs
from pfs.config import load_client, load_data, load_meta
from pfs.config.certificates import read_certificate
from pfs.config.cluster import certificates, enroll, init_cluster, renew
from pfs.core.errors import Exists, Invalid, NotFound, PFSError
from pfs.wire.messages import Role


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def append(path, line):
    path.write_text(f"{path.read_text()}{line}\n")


def ports(configs):
    addresses = [a for c in configs for a in (c.settings.listen, c.status_listen) if a]
    return [int(address.rpartition(":")[2]) for address in addresses]


def servers(folder):
    return [load_meta(folder / "meta.toml"), *map(load_data, data_configs(folder))]


class Directory(SynchronousTestCase):
    def setUp(self):
        self.root = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.home, self.out = self.root / "a cluster é", self.root / "out"
        self.client = init_cluster(self.home)


class InitTests(Directory):
    def test_the_files_agree(self):
        meta, *data = servers(self.home)
        client = load_client(self.client)
        self.assertEqual([d.directory for d in data], [self.home / f"data-{n}" for n in (1, 2, 3)])
        for config in (*data, client):
            self.assertEqual(config.settings.meta, (meta.settings.listen,))
            self.assertEqual(config.settings.cluster, meta.settings.cluster)
        roles = [read_certificate(c.tls.certificate).role for c in (meta, data[0], client)]
        self.assertEqual(roles, [Role.META, Role.DATA, Role.ADMIN])

    def test_any_size_stays_within_its_ports(self):
        for size in (1, 15, 16, 30):
            init_cluster(self.root / str(size), size, port=1000, tls=False)
            used = ports(servers(self.root / str(size)))
            self.assertEqual(len(used), len(set(used)))
            self.assertLessEqual(set(used), set(range(1000, 1032)))

    def test_private_keys_are_for_their_owner_alone(self):
        enroll("client", "b", self.home, self.out)
        keys = [path for path, text in contents(self.root).items() if b"PRIVATE KEY" in text]
        self.assertEqual([path.stat().st_mode & 0o777 for path in keys], [0o600] * 7)

    def test_nothing_is_overwritten_and_nothing_is_left_half_made(self):
        before = contents(self.home)
        self.assertRaises(Exists, init_cluster, self.home)
        self.assertEqual(contents(self.home), before)
        for number, obstacle in enumerate(("data-3.toml", "data-2/slot", "tls")):
            path = self.root / str(number) / obstacle
            path.parent.mkdir(parents=True)
            path.write_bytes(b"mine")
            self.assertRaises(PFSError, init_cluster, self.root / str(number))
            self.assertEqual(contents(self.root / str(number)), {path: b"mine"})

    def test_wrong_arguments_write_nothing(self):
        for wrong in ({"data_servers": 0}, {"data_servers": 31}, {"port": 65530}, {"host": "a b"}):
            self.assertRaises(Invalid, init_cluster, self.out, **wrong)
        self.assertFalse(self.out.exists())

    def test_lines_can_be_appended(self):
        append(self.home / "meta.toml", 'lease = "2s"\ncopies = 2\ntls = false')
        append(self.client, 'cache_size = "1MiB"\nname = "a"')
        meta, client = load_meta(self.home / "meta.toml"), load_client(self.client)
        self.assertEqual((meta.settings.lease, meta.tls, client.settings.name), (2, None, "a"))

    def test_files_written_by_hand_find_their_certificates_and_cluster(self):
        meta, data, *_ = servers(self.home)
        client = load_client(self.client)
        (self.home / "m.toml").write_text('listen = "h:1"')
        (self.home / "d.toml").write_text('listen = "h:2"\nmeta = ["h:1"]\nname = "data-1"')
        (self.home / "c.toml").write_text('meta = ["h:1"]\nname = "someone"')
        for load, name, like in (
            (load_meta, "m", meta),
            (load_data, "d", data),
            (load_client, "c", client),
        ):
            config = load(self.home / f"{name}.toml")
            self.assertEqual(
                (config.tls, config.settings.cluster), (like.tls, meta.settings.cluster)
            )

    def test_ipv6(self):
        init_cluster(self.out, host="::1")
        self.assertEqual(load_data(self.out / "data-1.toml").settings.listen, "[::1]:7401")


class EnrollTests(Directory):
    def test_the_output_stands_alone_and_lacks_the_key_of_the_ca(self):
        enroll("client", "zoë", self.home, self.out, read_only=True)
        moved = shutil.move(self.out, self.root / "moved")
        shutil.rmtree(self.home)
        names = sorted(path.name for path in contents(moved))
        self.assertEqual(names, ["ca.crt", "zoë.crt", "zoë.key", "zoë.toml"])
        config = load_client(moved / "zoë.toml")
        config.tls.context(server=False)
        certificate = read_certificate(config.tls.certificate)
        self.assertEqual((certificate.name, certificate.role), ("zoë", Role.READER))

    def test_servers_get_ports_of_their_own_and_a_certificate_for_their_host(self):
        names = [f"disk-{number}" for number in range(20)]
        added = [
            load_data(enroll("data", n, self.home, self.out, "b.example").config) for n in names
        ]
        used = ports(servers(self.home) + added)
        self.assertEqual(len(used), len(set(used)))
        self.assertEqual(read_certificate(added[0].tls.certificate).hosts, ("b.example",))

    def test_up_runs_the_data_servers_that_were_enrolled_into_its_directory(self):
        enroll("data", "extra", self.home, self.home)
        enroll("data", "data-far", self.home, self.out)
        enroll("client", "database", self.home, self.home)
        stems = [path.stem for path in data_configs(self.home)]
        self.assertEqual(stems, ["data-1", "data-2", "data-3", "extra"])

    def test_a_standby_shares_the_store_and_settings_and_is_listed_from_then_on(self):
        self.assertRaises(Invalid, enroll, "meta", "m2", self.home, self.out)
        append(self.home / "meta.toml", 'store = "postgresql://u:secret@h/d"\nlease = "3s"')
        enrolled = enroll("meta", "m2", self.home, self.out, "b.example")
        standby, first = load_meta(enrolled.config), load_meta(self.home / "meta.toml")
        self.assertEqual((standby.store, standby.settings.lease), (first.store, 3))
        self.assertEqual(standby.settings.cluster, first.settings.cluster)
        self.assertEqual(enrolled.config.stat().st_mode & 0o777, 0o600)
        client = load_client(enroll("client", "c", self.home, self.out).config)
        self.assertEqual(client.settings.meta, (first.settings.listen, enrolled.address))

    def test_names_that_are_taken_or_unfit_write_nothing(self):
        before = contents(self.root)
        for name in ("data-1", "Admin", "ca", "meta"):
            self.assertRaises(Exists, enroll, "client", name, self.home, self.out)
        for name in ("", "../x", "a b", "a\n", "x" * 65, ".hidden", "\udcff"):
            self.assertRaises(Invalid, enroll, "client", name, self.home, self.out)
        self.assertRaises(NotFound, enroll, "client", "a", self.root, self.out)
        self.assertEqual(contents(self.root), before)

    def test_read_only_is_refused_where_nothing_would_enforce_it(self):
        init_cluster(self.out, tls=False)
        self.assertRaises(Invalid, enroll, "client", "a", self.out, self.out, read_only=True)
        self.assertIsNone(load_client(enroll("client", "a", self.out, self.out).config).tls)

    def test_a_record_from_a_later_version_is_refused_by_name(self):
        (self.home / "members/x.json").write_text('{"format": 2}')
        error = self.assertRaises(Invalid, enroll, "client", "a", self.home, self.out)
        self.assertIn("x.json has format 2", error.message)


class RenewTests(Directory):
    def test_a_renewed_certificate_fits_the_key_on_the_other_machine(self):
        tls = load_data(enroll("data", "far", self.home, self.out, "b.example").config).tls
        old = tls.certificate.read_bytes()
        (renewed,) = renew(self.home, ["far"], hosts=["10.1.2.3"])
        self.assertTrue(renewed.elsewhere)
        self.assertNotEqual(renewed.certificate.read_bytes(), old)
        shutil.copy(renewed.certificate, tls.certificate)
        tls.context(server=True)
        self.assertEqual(read_certificate(tls.certificate).hosts, ("b.example", "10.1.2.3"))

    def test_all_keep_their_roles_and_clients_gain_no_host(self):
        before = {c.name: (c.role, bool(c.hosts)) for c in certificates(self.home)}
        self.assertEqual(len(renew(self.home, hosts=["b.example"])), 5)
        self.assertEqual({c.name: (c.role, bool(c.hosts)) for c in certificates(self.home)}, before)

    def test_an_unknown_name_or_a_missing_ca_key(self):
        self.assertIn("data-1", self.assertRaises(NotFound, renew, self.home, ["x"]).message)
        (self.home / "tls/ca.key").unlink()
        self.assertIn("ca.key", self.assertRaises(Invalid, renew, self.home).message)
