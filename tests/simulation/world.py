"""Virtual time, machines and processes. One seed decides everything that happens."""

import heapq
from collections import deque
from random import Random

from attrs import frozen
from twisted.internet.defer import Deferred
from twisted.python.failure import Failure

_TURN_SECONDS = 1e-5
_EPOCH_NS = 1_800_000_000 * 10**9


class Killed(BaseException):
    """Unwinds a worker's job when its process dies in the middle of it."""


@frozen
class Latency:
    """Seconds. One delay in `1 / tail_share` is drawn from up to `tail`."""

    usual: float
    tail: float = 0.0
    tail_share: float = 0.0

    def draw(self, random):
        longest = self.tail if random() < self.tail_share else self.usual
        return _TURN_SECONDS + longest * random()


class Event:
    """Also the `Timer` of a simulated runtime."""

    __slots__ = ("action", "process")

    def __init__(self, process, action):
        self.process = process
        self.action = action

    def active(self):
        return self.action is not None

    def cancel(self):
        assert self.action is not None, "a reactor refuses to cancel a timer twice, or late"
        self.action = None


class World:
    def __init__(self, seed):
        self.random = Random(seed)
        self.time = 0.0
        self.steps = 0
        self.most_steps = 2_000_000
        """For one call of `run`."""
        self.current = None
        """The process whose code is running."""
        self.work_latency = Latency(0.0005)
        self._events = []
        self._scheduled = 0

    def at(self, time, action, process=None):
        event = Event(process, action)
        self._push(time, event)
        return event

    def after(self, seconds, action, process=None):
        return self.at(self.time + seconds, action, process)

    def _push(self, time, event):
        self._scheduled += 1
        heapq.heappush(self._events, (time, self._scheduled, event))

    def run(self, seconds, done=lambda: False):
        """Let time pass until `done()`, for at most `seconds`. Returns whether it is done."""
        events, end = self._events, self.time + seconds
        last_step = self.steps + self.most_steps
        while not done():
            if not events or events[0][0] > end:
                self.time = end
                return False
            time, _, event = heapq.heappop(events)
            action, process = event.action, event.process
            if action is None:
                continue
            if process is not None and not process.running:
                process.held.append(event)
                continue
            self.time = max(self.time, time)
            self.steps += 1
            assert self.steps < last_step, f"something spins: {action}"
            self.current, event.action = process, None
            action()
            self.current = None
        return True


class Machine:
    """Its clocks outlive its processes."""

    def __init__(self, world, name, drift=0.0):
        self.world = world
        self.name = name
        self.on = True
        self.rate = 1 + world.random.uniform(-drift, drift)
        self.uptime = world.random.uniform(100, 1e5)
        self.wall_offset_ns = 0


class Process:
    """One life of a program. It is the `Runtime` that the program is given."""

    def __init__(self, machine):
        self.machine = machine
        self.world = machine.world
        self.random = Random(self.world.random.getrandbits(64))
        self.alive = True
        self.running = True
        self.held = []
        """What fell due while it was paused. If it is dead, this keeps finalizers from running."""
        self.on_death = []

    def now(self):
        return self.machine.uptime + self.world.time * self.machine.rate

    def wall_ns(self):
        return _EPOCH_NS + self.machine.wall_offset_ns + int(self.world.time * 1e9)

    def call_later(self, seconds, action):
        delay = max(0.0, seconds) / self.machine.rate + _TURN_SECONDS
        return self.world.at(self.world.time + delay, action, self)

    def worker(self, name):
        return _Worker(self)

    def pause(self):
        self.running = False

    def resume(self):
        if self.alive and not self.running:
            self.running = True
            held, self.held = self.held, []
            # A reactor that wakes may see its sockets before its timers, or after them.
            timers_first = self.world.random.random() < 0.5
            held.sort(key=lambda event: getattr(event.action, "is_input", False) == timers_first)
            for event in held:
                self.world._push(self.world.time, event)

    def kill(self):
        if self.alive:
            self.alive = self.running = False
            for notice in self.on_death:
                notice()


class _Worker:
    """A job runs at one instant. Its result arrives at a later one."""

    def __init__(self, process):
        self._process = process
        self._world = process.world
        self._jobs = deque()
        self._results = deque()
        self._free_at = 0.0

    def run(self, work):
        world, done = self._world, Deferred()
        self._jobs.append((work, done))
        delay = world.work_latency.draw(world.random.random)
        self._free_at = max(self._free_at, world.time) + delay
        world.at(self._free_at, self._work, self._process)
        return done

    def stop(self):
        return self.run(lambda: None)

    def _work(self):
        work, done = self._jobs.popleft()
        try:
            result = work()
        except Killed:
            result = None
        except Exception:
            result = Failure()
        self._results.append((done, result))
        delay = self._world.work_latency.draw(self._world.random.random)
        self._world.after(delay, self._deliver, self._process)

    def _deliver(self):
        done, result = self._results.popleft()
        (done.errback if isinstance(result, Failure) else done.callback)(result)
