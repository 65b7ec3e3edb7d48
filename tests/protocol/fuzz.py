"""Coverage-guided fuzzing of the frame and message decoders, and of a serving peer: `make fuzz`.

The first byte of an input picks the target, and the second says how to cut it or what it is.
"""

import sys
from pathlib import Path

import atheris
import msgspec
from twisted.internet.testing import StringTransport
from twisted.logger import globalLogBeginner

with atheris.instrument_imports(include=["pfs"]):
    from pfs.wire.framing import Kind, encode_frame
    from pfs.wire.network import PeerFactory
    from tests.protocol.decoding import MESSAGES, check_body, check_stream
    from tests.protocol.echo import HELLO, Add, ClockRuntime, Echo, EchoServer, Hold, Raise, Zeros

GREETING = encode_frame(Kind.REQUEST, 1, "Hello", 0, HELLO)[0]
failures = []


class _Server(EchoServer):
    def serve(self, request, payload):
        return b"" if isinstance(request, Zeros | Raise) else super().serve(request, payload)


def check_peer(stream, cut):
    runtime = ClockRuntime()
    peer = PeerFactory(lambda who: _Server(runtime, who)).buildProtocol("fuzzer")
    peer.makeConnection(StringTransport())
    peer.dataReceived(GREETING)
    peer.call(Add(1, 2)).addErrback(lambda _: None)
    for start in range(0, len(stream), cut):
        peer.dataReceived(stream[start : start + cut])
    runtime.advance(60)
    peer.close()
    assert not runtime.getDelayedCalls()
    assert not failures, failures


def check(data):
    if len(data) < 2:
        return
    target, choice, rest = data[0] % 3, data[1], data[2:]
    if target == 0:
        check_body(MESSAGES[choice % len(MESSAGES)], rest)
    else:
        (check_stream if target == 1 else check_peer)(rest, choice + 1)


def write_seeds(corpus):
    """A valid input for each message, since coverage cannot see into the compiled decoder."""
    from hypothesis import find

    from tests.protocol.test_messages import QUICK, instances

    seeds = []
    for number, kind in enumerate(MESSAGES):
        message = find(instances(msgspec.inspect.type_info(kind)), lambda _: True, settings=QUICK)
        seeds.append(bytes([0, number]) + msgspec.msgpack.encode(message))
    frames = [
        *encode_frame(Kind.REQUEST, 2, "Echo", 0, Echo(), [b"payload"]),
        *encode_frame(Kind.REQUEST, 3, "Hold", 5, Hold(1)),
        *encode_frame(Kind.CANCEL, 3),
        *encode_frame(Kind.FAILURE, 1, "ENOENT", 0, "gone"),
    ]
    seeds += [bytes([target, 9]) + b"".join(frames) for target in (1, 2)]
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds):
        (corpus / f"seed-{number}").write_bytes(seed)


def note_failure(event):
    if "log_failure" in event:
        failures.append(event["log_failure"])


if __name__ == "__main__":
    write_seeds(Path(sys.argv[1]))
    globalLogBeginner.beginLoggingTo([note_failure], redirectStandardIO=False)
    atheris.Setup(sys.argv, check)
    atheris.Fuzz()
