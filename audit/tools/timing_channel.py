#!/usr/bin/env python3
"""Measures how much the times of a gateway's requests show of its load. Linux, two cores or more.

One gateway runs throughout, and the load changes every 100 ticks, so that the host's own drift
falls on all loads alike. The times are those in the storage node's access log. The gateway has
cores of its own. The node shares the last one with the clients, which run at the lowest priority
beside a busy loop: the node then never waits for them, and its core never sleeps.
"""

from __future__ import annotations

import argparse
import bisect
import http.client
import itertools
import json
import math
import multiprocessing
import os
import random
import statistics
import sys
import threading
import time
from pathlib import Path
from typing import Any, NamedTuple

from rig import Request, await_ticks, metric, rig

WINDOW = 100  # ticks that the classifier is given
SETTLE = {"idle": 15, "half": 15, "overload": 40}  # ticks left out after a load starts or ends
OVERLOAD_EVERY = 8  # of the loaded windows
CONNECTIONS = 48
KEYS = 4096
MEASURES = ("append", "reads", "upload", "deletes")
FOLDS = 8


class Window(NamedTuple):
    load: str
    start_micros: int


class Tick(NamedTuple):
    """Microseconds: the append against an ideal clock, and the rest after the append."""

    micros: int
    times: dict[str, float]


def many(keys: list[int], write_share: float, rng: random.Random) -> bytes:
    put = {"op": "put", "value": "v" * 1000}
    operations = [
        {"key": f"k{key}", **(put if rng.random() < write_share else {"op": "get"})} for key in keys
    ]
    return json.dumps({"operations": operations}).encode()


def post(connection: http.client.HTTPConnection, body: bytes) -> int:
    """The operations that succeeded."""
    try:
        connection.request("POST", "/v1/default", body, {"content-type": "application/json"})
        return connection.getresponse().read().count(b'"status":20')
    except (OSError, http.client.HTTPException):
        connection.close()
        return 0


def make_way(cpu: int) -> None:
    os.sched_setaffinity(0, {cpu})
    os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))


def spin(cpu: int, parent: int) -> None:
    make_way(cpu)
    while os.getppid() == parent:
        os.sched_yield()


def clients(host: str, size: int, rate: Any, served: Any, cpu: int, parent: int) -> None:
    """Offers `rate` operations a second, half of them writes, at random moments."""
    make_way(cpu)
    rng = random.Random(1)
    bodies = [many(rng.sample(range(KEYS), size), 0.5, rng) for _ in range(256)]
    turns, free = threading.Semaphore(0), threading.Semaphore(CONNECTIONS)

    def send() -> None:
        connection = http.client.HTTPConnection(host, timeout=30)
        while turns.acquire():
            done = post(connection, rng.choice(bodies))
            with served.get_lock():
                served.value += done
            free.release()

    for _ in range(CONNECTIONS):
        threading.Thread(target=send, daemon=True).start()
    due = time.monotonic()
    while os.getppid() == parent:
        offered = rate.value
        due = max(due, time.monotonic() - 0.02) + (
            rng.expovariate(offered / size) if offered else 0.005
        )
        time.sleep(max(0.0, due - time.monotonic()))
        if offered and rate.value and free.acquire(timeout=0.01):
            turns.release()


def ticks_of(requests: list[Request], interval: float) -> list[Tick]:
    ticks: list[Tick] = []
    for request in requests:
        if request.op == "CREATE" and request.name.startswith("log/"):
            ticks.append(
                Tick(
                    request.micros,
                    {"append": request.micros - int(request.name[4:]) * interval * 1e6},
                )
            )
        elif ticks and (
            measure := {"GET": "reads", "PUT": "upload", "DELETE": "deletes"}.get(request.op)
        ):
            ticks[-1].times.setdefault(measure, request.micros - ticks[-1].micros)
    return ticks


def values(ticks: list[Tick], measure: str) -> list[float]:
    return [tick.times[measure] for tick in ticks if measure in tick.times] or [0.0]


def shift(pairs: list[tuple[list[Tick], list[Tick]]], measure: str) -> float:
    """The median, over an idle window and the loaded one after it, of the change in the median."""
    # A late tick moves the clock for good, so appends are compared just around the change.
    part = 10 if measure == "append" else WINDOW
    return statistics.median(
        statistics.median(values(loaded[:part], measure))
        - statistics.median(values(idle[-part:], measure))
        for idle, loaded in pairs
    )


def features(ticks: list[Tick]) -> list[float]:
    appends = values(ticks, "append")
    jitter = [abs(b - a) for a, b in itertools.pairwise(appends)]
    series = [sorted(s) for s in (jitter, *(values(ticks, measure) for measure in MEASURES[1:]))]
    return [s[int(share * len(s))] for s in series for share in (0.1, 0.5, 0.9)]


def right_guesses(idle: list[list[float]], loaded: list[list[float]]) -> int:
    """Logistic regression on the ranks of the features, judged on windows that it has not seen."""
    columns = [sorted(column) for column in zip(*idle, *loaded, strict=True)]

    def ranks(row: list[float]) -> list[float]:
        return [1.0] + [
            4 * bisect.bisect(c, x) / len(c) - 2 for c, x in zip(columns, row, strict=True)
        ]

    def score(weights: list[float], row: list[float]) -> float:
        return sum(w * x for w, x in zip(weights, row, strict=True))

    samples = [
        (i % FOLDS, ranks(row), label)
        for label, rows in enumerate((idle, loaded))
        for i, row in enumerate(rows)
    ]
    right = 0
    for fold in range(FOLDS):
        training = [(row, label) for part, row, label in samples if part != fold]
        weights = [0.0] * (len(columns) + 1)
        for _ in range(200):
            errors = [
                (label - 1 / (1 + math.exp(-score(weights, row))), row) for row, label in training
            ]
            weights = [
                0.99 * w + 0.3 * statistics.fmean(e * row[i] for e, row in errors)
                for i, w in enumerate(weights)
            ]
        right += sum(
            (score(weights, row) > 0) == label for part, row, label in samples if part == fold
        )
    return right


def report(windows: list[Window], ticks: list[Tick], interval: float) -> None:
    starts = [tick.micros for tick in ticks]
    cut = [
        ticks[(first := bisect.bisect(starts, window.start_micros)) : first + WINDOW]
        for window in windows
    ]
    pairs: dict[str, list[tuple[list[Tick], list[Tick]]]] = {"half": [], "overload": []}
    for index in range(1, len(windows), 2):
        pairs[windows[index].load].append((cut[index - 1], cut[index]))

    print(
        f"\nMedian shift from idle, in µs and as a share of the interval\n{'':10}{'half load':>20}{'overload':>20}"
    )
    for measure in MEASURES:
        shifts = [shift(pairs[load], measure) for load in pairs]
        print(
            f"{measure:10}" + "".join(f"{s:+12.0f} {abs(s) / interval / 1e6:7.2%}" for s in shifts)
        )

    idle, half = ([features(pair[side]) for pair in pairs["half"]] for side in (0, 1))
    # Idle windows against each other show what the classifier scores when there is nothing to find.
    trials = [
        ("idle from half load", idle, half),
        ("idle from idle (control)", idle[0:-1:2], idle[1::2]),
    ]
    print(f"\nA classifier given {WINDOW} ticks tells")
    for label, one, other in trials:
        count = len(one) + len(other)
        right, chance = right_guesses(one, other), 0.98 / math.sqrt(count)
        print(
            f"{label:26}{right / count:5.0%} right ({right} of {count}; guessing gives 50% ± {chance:.0%})"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cloak", type=Path, default=Path("target/release/cloak"))
    parser.add_argument("--seconds", type=float, default=85, help="of measuring")
    parser.add_argument("--interval-ms", type=int, default=10)
    parser.add_argument("--batch", type=int, default=160)
    parser.add_argument("--guard", help="as for `cloak serve`")
    args = parser.parse_args()
    interval = args.interval_ms / 1000
    rounds = int(args.seconds / (2 * (WINDOW + SETTLE["half"] + 5) * interval))
    *gateway_cpus, last_cpu = sorted(os.sched_getaffinity(0))
    if not gateway_cpus or rounds < OVERLOAD_EVERY:
        sys.exit("this needs two cores, and --seconds enough for 2,000 ticks")

    with rig(args.cloak) as site:
        _, node = site.listen("storage-node", "--access-log=node.log", cpus={last_cpu})
        store = [f"--store={node}", "--key-file=key"]
        shape = [
            "--capacity=8MiB",
            "--block-size=1KiB",
            "--catalog-capacity=512KiB",
            f"--batch={args.batch}",
        ]
        site.run(
            "init",
            *store,
            *shape,
            "--span=1",
            "--depth=2",
            f"--interval={args.interval_ms}ms",
            "--yes",
        )
        guard = [f"--guard={args.guard}"] if args.guard else []
        _, gateway = site.listen("serve", *store, "--cache=0", *guard, cpus=set(gateway_cpus))
        os.sched_setaffinity(0, {last_cpu})
        await_ticks(gateway, 1)
        host = gateway.removeprefix("http://")
        connection, rng = http.client.HTTPConnection(host, timeout=30), random.Random(0)
        for first in range(0, KEYS, 128):
            if post(connection, many(list(range(first, first + 128)), 1, rng)) != 128:
                sys.exit("the gateway did not store the keys")
        await_ticks(gateway, 200)

        rate, served = multiprocessing.Value("d", 0.0), multiprocessing.Value("q", 0)
        where = (last_cpu, os.getpid())
        multiprocessing.Process(target=spin, args=where, daemon=True).start()
        multiprocessing.Process(
            target=clients, args=(host, args.batch // 4, rate, served, *where), daemon=True
        ).start()

        windows: list[Window] = []
        rates: dict[str, list[float]] = {load: [] for load in SETTLE}
        overruns = dict.fromkeys(SETTLE, 0.0)

        def hold(load: str, offered: float) -> None:
            rate.value = offered
            time.sleep(max(SETTLE[load], SETTLE[windows[-1].load] if windows else 0) * interval)
            before = (served.value, metric(gateway, "overruns_total"))
            time.sleep(2 * interval)
            windows.append(Window(load, time.time_ns() // 1000))
            time.sleep((WINDOW + 2) * interval)
            rates[load].append((served.value - before[0]) / ((WINDOW + 4) * interval))
            overruns[load] += metric(gateway, "overruns_total") - before[1]

        for index in range(rounds):
            hold("idle", 0)
            if index % OVERLOAD_EVERY == 0:
                hold("overload", 10 * args.batch / interval)
            else:
                hold("half", statistics.median(rates["overload"]) / 2)
        rate.value = 0
        time.sleep(WINDOW * interval / 2)

        print(
            f"Batch {args.batch}, {args.interval_ms} ms a tick, 1 KiB blocks; gateway's cores: {len(gateway_cpus)}"
        )
        for load, seen in rates.items():
            missed = overruns[load] / (len(seen) * (WINDOW + 4))
            print(
                f"{load:10}{statistics.median(seen):8.0f} operations/s, {missed:6.1%} of ticks overran"
            )
        report(windows, ticks_of(site.requests("node.log"), interval), interval)


if __name__ == "__main__":
    main()
