import pytest

from tests.e2e.chaos.run import FAULTS, Chaos
from tests.e2e.hosts import can_make_hosts


@pytest.mark.skipif(not can_make_hosts(), reason="network namespaces need root, iproute2 and nft")
@pytest.mark.parametrize("copies", [1, 2])
def test_one_machine_could_have_given_the_history(tmp_path, copies):
    outcomes = Chaos(tmp_path, seed=copies, copies=copies).run(FAULTS[::-1], steps=60)
    assert outcomes["answered"] > 200
