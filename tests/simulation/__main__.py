"""Runs many schedules, or tells the whole story of one."""

import argparse
import sys
import time
from contextlib import nullcontext

from tests.simulation.profiles import PROFILES
from tests.simulation.schedule import Schedule, ScheduleFailed, run_schedule
from tests.simulation.tracing import tracing

_MOST_FAILURES = 20


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
    parser.add_argument("profiles", nargs="*", help=f"default: all of {', '.join(PROFILES)}")
    parser.add_argument("--seed", type=int, help="replay this one, and print all that happens")
    parser.add_argument("--messages", action="store_true", help="print those of a replay too")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=1000, help="how many schedules in all")
    options = parser.parse_args()
    profiles = options.profiles or list(PROFILES)
    if unknown := [name for name in profiles if name not in PROFILES]:
        parser.error(f"there is no profile {unknown[0]!r}")
    if options.seed is None:
        return soak(profiles, range(options.first, options.first + options.count))
    if len(profiles) != 1:
        parser.error("--seed needs one profile")
    return replay(profiles[0], options.seed, options.messages)


def replay(profile, seed, messages):
    schedule = Schedule(profile, seed)
    try:
        with (
            tracing(lambda text: schedule.cluster and schedule.cluster.note(text))
            if messages
            else nullcontext()
        ):
            schedule.run()
    finally:
        print("\n".join(schedule.story()), flush=True)
    return 0


def soak(profiles, seeds):
    failures = done = 0
    for done, seed in enumerate(seeds, 1):
        try:
            run_schedule(profiles[seed % len(profiles)], seed)
        except ScheduleFailed as error:
            print(error, end="\n\n", flush=True)
            failures += 1
        if failures == _MOST_FAILURES:
            break
        if done % 1000 == 0:
            print(f"{done} schedules so far", flush=True)
    print(f"{done} schedules, {failures} failed, {done / time.process_time():.1f} a CPU second")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
