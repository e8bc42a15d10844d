"""A thousand active tenants, each with three filters of its own."""

import statistics
import time
from collections.abc import Callable
from functools import partial

import peers
from gateway import oribi
from load import load
from workload import Workload


def milliseconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return (time.perf_counter() - start) * 1000


def report() -> None:
    workload = Workload(tenants=1000)
    gateway = oribi(peers.backend(workload).port, workload)
    enabling = [
        milliseconds(partial(gateway.enable, f"lib{n}", "oribi-tenant"))
        for n in range(1000)
    ]
    print(f"Enabling a filter for one tenant: {statistics.median(enabling):.1f} ms")
    run = load(gateway, workload, seconds=15)
    rss, pss = gateway.megabytes(), gateway.megabytes("Pss")
    print(
        f"All active: RSS {rss:.0f} MB, PSS {pss:.0f} MB, {run.cpu_us:.1f} µs a request"
    )

    def start_and_serve() -> None:
        gateway.launch()
        gateway.send("GET", workload.path(0), None, workload.head(0))

    starts = []
    for _ in range(5):
        gateway.stop()
        starts.append(milliseconds(start_and_serve))
    print(f"Start to first answer: {statistics.median(starts):.0f} ms")
    gateway.stop()
