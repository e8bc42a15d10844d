"""Measures a proxy's CPU time for each request. Contenders take turns, and medians count."""

import argparse
from collections.abc import Callable
from functools import partial
from statistics import median

import peers
import tenants
from gateway import oribi
from load import load
from server import Server
from workload import Workload

Contender = tuple[Callable[[int, Workload], Server], Workload]

USUAL = Workload()
NGINX: dict[str, Contender] = {"nginx, bare": (peers.nginx, USUAL)}
THREE_FILTERS: dict[str, Contender] = {"Oribi, three filters": (oribi, USUAL)}
# Each table's first row is the base of its ratios.
TABLES: dict[str, dict[str, Contender]] = {
    "peers": {
        **NGINX,
        "Oribi, no filters": (partial(oribi, filters=0), Workload(names_tenant=True)),
        **THREE_FILTERS,
        "Oribi, five trivial filters more": (partial(oribi, filters=8), USUAL),
        "Envoy, bare": (peers.envoy, USUAL),
        "Envoy, JWT check and log": (partial(peers.envoy, checks_and_logs=True), USUAL),
    },
    "scale": {
        **THREE_FILTERS,
        "19,000 routes": (oribi, Workload(routes=19_000)),
        "10,000 users": (oribi, Workload(users=10_000, tokens=10_000)),
        "10 tenants": (oribi, Workload(tenants=10)),
        "100 tenants": (oribi, Workload(tenants=100)),
        "A new token each time": (oribi, Workload(tokens=200_000)),
        "Two workers, on both cores": (partial(oribi, workers=2), USUAL),
    },
    "tls": {
        "nginx, TLS": (peers.nginx, Workload(is_tls=True)),
        "Oribi, three filters, TLS": (oribi, Workload(is_tls=True)),
    },
    "large": {
        "nginx, 1 MiB answers": (peers.nginx, Workload(is_large=True)),
        "Oribi, three filters, 1 MiB answers": (oribi, Workload(is_large=True)),
    },
}


def compare(
    table: dict[str, Contender], backend_port: int, rounds: int, seconds: int
) -> None:
    proxies = [
        (start(backend_port, workload), workload) for start, workload in table.values()
    ]
    rate = 300 if proxies[0][1].is_large else 3000
    for pair in proxies:
        load(*pair, seconds)
    flat_out = zip(*([load(*pair, seconds) for pair in proxies] for _ in range(rounds)))
    paced = zip(
        *([load(*pair, seconds, rate) for pair in proxies] for _ in range(rounds))
    )

    print(
        f"| | CPU, µs | Ratio | Requests a second | p50 at {rate:,}, ms | p99, ms | Memory, MB |"
    )
    print("|---" * 7 + "|")
    costs: dict[str, float] = {}
    for name, (proxy, _), fast, slow in zip(table, proxies, flat_out, paced):
        costs[name] = median(run.cpu_us for run in fast)
        cells = [
            f"{costs[name]:.1f}",
            f"{costs[name] / next(iter(costs.values())):.2f}",
            f"{median(run.per_second for run in fast):,.0f}",
            f"{median(run.p50_ms for run in slow):.2f}",
            f"{median(run.p99_ms for run in slow):.2f}",
            f"{proxy.megabytes():.0f}",
        ]
        print(f"| {name} | {' | '.join(cells)} |")
        proxy.stop()
    print()
    for name, cost in costs.items():
        print(
            f"{name:36} {'█' * round(50 * cost / max(costs.values()))} {cost:.1f}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench/run", description=__doc__)
    parts = [*TABLES, "tenants"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=3, help="of each turn")
    options = parser.parse_args()
    backend = peers.backend()
    for part in options.only:
        print(f"\n{part}\n", flush=True)
        if part in TABLES:
            compare(TABLES[part], backend.port, options.rounds, options.seconds)
        else:
            tenants.report(backend.port)


if __name__ == "__main__":
    main()
