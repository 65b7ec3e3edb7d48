"""A fixed set of seeds for every profile. `make soak` runs many more."""

import os
import subprocess
import sys
from pathlib import Path

from twisted.trial.unittest import SynchronousTestCase

from tests.simulation.profiles import PROFILES
from tests.simulation.schedule import run_schedule

_SEEDS = range(25)
_REPLAYED = (("chaos", 1), ("everything", 2), ("copies", 3), ("lost-disks", 4), ("names", 5))


class Schedules(SynchronousTestCase):
    def test_a_seed_replays_in_another_process(self):
        here = [run_schedule(*schedule) for schedule in _REPLAYED]
        self.assertEqual(len(set(here)), len(here))
        program = (
            "from tests.simulation.schedule import run_schedule\n"
            f"for schedule in {_REPLAYED[::-1]}: print(run_schedule(*schedule))"
        )
        for hash_seed in ("1", "2"):
            there = subprocess.check_output(
                [sys.executable, "-c", program],
                cwd=Path(__file__).resolve().parents[2],
                env={**os.environ, "PYTHONHASHSEED": hash_seed},
                text=True,
                timeout=120,
            )
            self.assertEqual(there.split()[::-1], here)


def _test_of(profile):
    def test(self):
        for seed in _SEEDS:
            run_schedule(profile, seed)

    return test


for _profile in PROFILES:
    setattr(Schedules, f"test_{_profile.replace('-', '_')}", _test_of(_profile))
