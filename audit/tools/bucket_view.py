"""Sends one workload to MinIO directly and through Cloak, and draws MinIO's trace of both.

`bucket-view.sh` sets up the server and the trace, and runs this.
"""

from __future__ import annotations

import json
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path

from rig import await_ticks, fetch, rig

KEYS, RATE, SECONDS = 60, 10, 36
PHASES = (("idle", 0, 6), ("one hot key", 6, 15), ("a scan", 15, 27), ("writes", 27, 36))
COLOURS = {"s3.GetObject": "#0072b2", "s3.PutObject": "#d55e00"}
WIDTH, HEIGHT, TOP, LEFTS = 400, 220, 64, (36, 472)


def replay(bases: list[str]) -> float:
    """Sends each request of the workload to every base at once. Gives the time that it began."""
    began = time.time()
    with ThreadPoolExecutor(64) as pool:
        calls = []
        for phase, start, end in PHASES[1:]:
            for step in range((end - start) * RATE):
                key = {"one hot key": 41, "a scan": step % KEYS, "writes": 6 + step * 7 % 12}[phase]
                body = b"new" if phase == "writes" else None
                time.sleep(max(0.0, began + start + step / RATE - time.time()))
                calls += [pool.submit(fetch, f"{base}/{key:02}", body) for base in bases]
        for call in calls:
            call.result()
    return began


def dots(trace: Path, began: float) -> dict[tuple[int, str], list[str]]:
    """For each panel and kind of request, a dot at its time and the place of its object's name."""
    found: dict[tuple[int, str], list[str]] = {}
    for entry in map(json.loads, trace.read_text().split("\n")[:-1]):
        path, seconds = entry["path"], datetime.fromisoformat(entry["time"]).timestamp() - began
        if entry["api"] not in COLOURS or not 0 <= seconds <= SECONDS:
            continue
        if path.startswith("/cloak/plain/"):
            panel, place = 0, (int(path[-2:]) + 0.5) / KEYS
        elif path.startswith("/cloak/hidden/data/"):
            panel, place = 1, int(path[-32:], 16) / 2**128
        else:
            continue
        x, y = LEFTS[panel] + WIDTH * seconds / SECONDS, TOP + (HEIGHT - 4) * (1 - place) + 2
        found.setdefault((panel, entry["api"]), []).append(f"M{x:.1f} {y:.0f}h0")
    return found


def draw(found: dict[tuple[int, str], list[str]]) -> str:
    parts = [
        (
            '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 890 324" font-family="sans-serif" font-size="13" '
            'text-anchor="middle" fill="#24292f"><title>The same workload as the bucket sees it, without Cloak and with it'
            '</title><rect width="890" height="324" rx="8" fill="#fff"/>'
        )
    ]
    for left, title in zip(LEFTS, ("Without Cloak", "With Cloak"), strict=True):
        middle = left + WIDTH / 2
        parts += [
            f'<text x="{middle}" y="26" font-size="17" font-weight="bold">{title}</text>',
            (
                f'<text x="{middle}" y="{TOP + HEIGHT + 22}">time, {SECONDS} s: a dot for each '
                '<tspan fill="#0072b2" font-weight="bold">read</tspan> and '
                '<tspan fill="#d55e00" font-weight="bold">write</tspan> in the server\'s log</text>'
            ),
            f'<text transform="translate({left - 10} {TOP + HEIGHT / 2}) rotate(-90)">object name</text>',
        ]
        for label, start, end in PHASES:
            x, width = left + WIDTH * start / SECONDS, WIDTH * (end - start) / SECONDS
            parts.append(
                f'<rect x="{x:.1f}" y="{TOP}" width="{width:.1f}" height="{HEIGHT}" fill="none" stroke="#d0d7de"/>'
            )
            parts.append(
                f'<text x="{x + width / 2:.1f}" y="{TOP - 9}" fill="#57606a">{label}</text>'
            )
    for (_, api), marks in sorted(found.items()):
        parts.append(
            f'<path stroke="{COLOURS[api]}" stroke-width="2.6" stroke-linecap="round" d="{"".join(marks)}"/>'
        )
    return "\n".join([*parts, "</svg>"])


def main() -> None:
    cloak, trace = map(Path, sys.argv[1:])
    with rig(cloak) as site:
        site.env |= {name: value for name, value in os.environ.items() if name.startswith("AWS_")}
        store = ["--store=s3://cloak/hidden", "--key-file=key"]
        shape = [
            "--preset=paper",
            "--capacity=512KiB",
            "--block-size=4KiB",
            "--batch=20",
            "--interval=500ms",
        ]
        site.run("init", *store, *shape, "--yes")
        _, gateway = site.listen("serve", *store)
        await_ticks(gateway, 1)
        bases = [f"{os.environ['AWS_ENDPOINT_URL']}/cloak/plain", f"{gateway}/v1/default"]
        with ThreadPoolExecutor(32) as pool:
            list(
                pool.map(
                    fetch,
                    [f"{base}/{key:02}" for base in bases for key in range(KEYS)],
                    [b"old"] * 2 * KEYS,
                )
            )
        await_ticks(gateway, 30)
        began = replay(bases)
        time.sleep(1)
    print(draw(dots(trace, began)))


if __name__ == "__main__":
    main()
