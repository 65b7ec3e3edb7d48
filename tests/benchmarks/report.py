"""Tables and a chart from the results of `compare`."""

import json
import math
import sys
from pathlib import Path
from statistics import median

PEERS = ("moosefs", "gluster")
# The figure, its label, and the targets for library and mount as ratios to the better peer.
ROWS = [
    ("stream.write_mib_s", "stream write, MiB/s", 1.2, 1.0),
    ("stream.read_mib_s", "stream read, MiB/s", 2.0, 1.0),
    ("shared_file.segmented_mib_s", "shared file, segmented, MiB/s", 1.5, 1.0),
    ("shared_file.strided_mib_s", "shared file, strided, MiB/s", 1.5, 1.0),
    ("small_io.write_ops_s", "4 KiB writes /s", 5.0, 0.8),
    ("small_io.read_ops_s", "cached 4 KiB reads /s", None, 0.8),
    ("small_files.create_s", "small files, create /s", 2.0, 0.6),
    ("small_files.stat_s", "small files, stat /s", 2.0, 0.6),
    ("small_files.read_s", "small files, read /s", 2.0, 0.6),
    ("small_files.delete_s", "small files, delete /s", 2.0, 0.6),
    ("coherence.turns_s", "write here, read there /s", 0.7, 0.5),
]
FAULTS = [
    ("coherence.stale_reads_of_1000", "stale reads of 1,000"),
    ("append.lost_of_2000", "lost appends of 2,000"),
    ("shared_file.segmented_wrong_records", "wrong records, segmented"),
    ("shared_file.strided_wrong_records", "wrong records, strided"),
]
OTHERS = [
    ("append.appends_s", "two appenders /s"),
    ("stream.write_cpu_s_gib", "CPU s for each GiB written"),
    ("stream.read_cpu_s_gib", "CPU s for each GiB read"),
    ("host.stolen", "% of CPU time withheld by the host"),
]
GROUPS = {
    "One copy, no TLS": ("library", "mount", *PEERS, "disk"),
    "PFS with TLS, and the peers with their caches off": (
        *("library-tls", "mount-tls"),
        *("moosefs-uncached", "gluster-uncached"),
    ),
    "Three copies": ("library-3", "mount-3", "moosefs-3", "gluster-3"),
}
_CACHED_READS = 150_000
_DISK_SHARE = 0.8


def _values(results, system, key):
    return [run[key] for run in results.get(system, ()) if key in run]


def _number(value):
    if value >= 100_000:
        return f"{value / 1000:,.0f}k"
    return f"{value:,.0f}" if value >= 20 or value == int(value) else f"{value:.2f}"


def _cell(values):
    if not values or min(values) == max(values):
        return _number(values[0]) if values else ""
    return f"**{_number(median(values))}** ({_number(min(values))} to {_number(max(values))})"


def ratio(results, system, key):
    """GlusterFS takes its turns quickly by returning stale bytes, so MooseFS is the measure."""
    peers = PEERS[:1] if key == "coherence.turns_s" else PEERS
    own, *theirs = (_values(results, name, key) for name in (system, *peers))
    return median(own) / max(map(median, theirs)) if own and all(theirs) else None


def _verdict(results, system, key, target):
    found = ratio(results, system, key)
    if found is None:
        return ""
    own, disk = median(_values(results, system, key)), _values(results, "disk", key)
    if target is None:
        met, text = own >= _CACHED_READS, f"{_number(own)} (target {_number(_CACHED_READS)})"
    else:
        met, text = found >= target, f"{found:.2f} (target {target})"
    if (system, key) == ("library", "stream.write_mib_s") and disk:
        met |= own >= _DISK_SHARE * median(disk)
        text += f"; {own / median(disk):.0%} of the disk (or {_DISK_SHARE:.0%})"
    return text if met else f"{text} **missed**"


def _table(title, header, rows):
    lines = [header, ["---"] * len(header), *(row for row in rows if any(row[1:]))]
    return f"### {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def tables(results):
    verdicts = [
        [
            label,
            _verdict(results, "library", key, library),
            _verdict(results, "mount", key, mount),
            _verdict(results, "library-tls", key, 0.8) if key.startswith("stream") else "",
        ]
        for key, label, library, mount in ROWS
    ]
    parts = [_table("Against the better peer", ["", "library", "mount", "library, TLS"], verdicts)]
    for title, group in GROUPS.items():
        if systems := [name for name in group if name in results]:
            rows = [
                [label, *(_cell(_values(results, name, key)) for name in systems)]
                for key, label, *_ in ROWS + OTHERS + FAULTS
            ]
            parts.append(_table(title, ["", *systems], rows))
    return "\n".join(parts)


def chart(results):
    """Bars from 1, on a logarithmic scale, so that a loss is as long as a like win."""

    def x(value):
        return 440 + 56 * math.log2(min(max(value, 1 / 12), 16))

    def text(left, top, words, anchor="start"):
        return f'<text x="{left:.0f}" y="{top}" text-anchor="{anchor}">{words}</text>'

    colours, bottom = {"library": "#1f6fb2", "mount": "#d9822b"}, 56 + 34 * len(ROWS)
    shapes = [text(10, 22, "PFS as a ratio to the better peer (one copy, no TLS)")]
    for index, (system, colour) in enumerate(colours.items()):
        shapes.append(
            f'<rect x="{540 + index * 90}" y="11" width="12" height="12" fill="{colour}"/>'
        )
        shapes.append(text(557 + index * 90, 22, system))
    for tick in (0.125, 0.25, 0.5, 1, 2, 4, 8, 16):
        shade = "#444" if tick == 1 else "#ddd"
        shapes.append(f'<path d="M{x(tick):.0f} 44V{bottom}" stroke="{shade}"/>')
        shapes.append(text(x(tick), bottom + 16, tick, "middle"))
    for row, (key, label, *_) in enumerate(ROWS):
        top = 52 + 34 * row
        shapes.append(text(10, top + 17, label.removesuffix(", MiB/s").removesuffix(" /s")))
        for index, (system, colour) in enumerate(colours.items()):
            if (found := ratio(results, system, key)) is not None:
                left, right = sorted((x(1), x(found)))
                place = f'x="{left:.0f}" y="{top + 13 * index}" width="{right - left + 1:.0f}"'
                shapes.append(f'<rect {place} height="12" fill="{colour}"/>')
                at = (right + 5, "start") if found >= 1 else (left - 4, "end")
                shapes.append(text(at[0], top + 13 * index + 11, f"{found:.2f}", at[1]))
    frame = f'width="720" height="{bottom + 28}" font-family="sans-serif" font-size="12"'
    body = "\n".join(['<rect width="100%" height="100%" fill="#fff"/>', *shapes])
    return f'<svg xmlns="http://www.w3.org/2000/svg" {frame}>\n{body}\n</svg>\n'


def incoherence(results):
    """What PFS got wrong, in words. None if nothing."""
    ours = [name for name in results if name.startswith(("library", "mount"))]
    wrong = [
        f"{it}: {label}" for it in ours for key, label in FAULTS if any(_values(results, it, key))
    ]
    return "; ".join(wrong) or None


def write(results, directory):
    (directory / "tables.md").write_text(tables(results))
    (directory / "chart.svg").write_text(chart(results))


if __name__ == "__main__":
    write(json.loads(Path(sys.argv[1]).read_text()), Path(sys.argv[1]).parent)
