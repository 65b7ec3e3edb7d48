"""Names that a client learns without asking for each."""

from pfs.core import limits
from tests.protocol.sharing import SharingTestCase


class LookAheadTests(SharingTestCase):
    def requests_for(self, client, step):
        before = client.stats().metadata_requests
        step()
        return client.stats().metadata_requests - before

    def test_a_new_directory_is_known_to_be_empty_until_another_client_fills_it(self):
        self.begin()
        self.do(self.a.mkdir("/d"))
        absent = self.requests_for(self.a, lambda: self.fails(self.a.stat("/d/x")))
        self.assertEqual(absent, 0)
        self.do(self.b.create("/d/x"))
        self.assertEqual(self.do(self.a.listdir("/d")), ["x"])

    def test_many_lookups_in_one_directory_fetch_its_listing_page_by_page(self):
        self.patch(limits, "LISTING_PAGE", 200)
        self.begin()
        paths = [f"/d/{number}" for number in range(400)]
        for path in ["/d", *paths]:
            self.do(self.a.mkdir(path))
        asked = self.requests_for(self.b, lambda: [self.do(self.b.stat(it)) for it in paths])
        self.assertLess(asked, 150)
        self.assertEqual(len(self.do(self.b.listdir("/d"))), 400)
        self.do(self.a.rename("/d/7", "/d/new"))
        self.fails(self.b.stat("/d/7"), FileNotFoundError)
        self.assertEqual(self.do(self.b.stat("/d/new")).name, "new")
