"""python -m tests.e2e.chaos [RUNS] [FIRST_SEED]"""

import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path
from random import Random

from tests.e2e.chaos.run import FAULTS, Chaos


def main(runs=20, first=0):
    total = Counter()
    for seed in range(first, first + runs):
        directory = Path(tempfile.mkdtemp(prefix="pfs-chaos-"))
        faults = Random(seed).choices(FAULTS, k=5)
        print(f"seed {seed} in {directory}: {' '.join(faults)}", flush=True)
        total += Chaos(directory, seed, copies=1 + seed % 2).run(faults, steps=60)
        shutil.rmtree(directory)
    print(f"{runs} runs passed: {dict(total)}")


main(*map(int, sys.argv[1:]))
