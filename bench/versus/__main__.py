"""Measures a proxy's CPU time for each request. Contenders take turns, and medians count.

A ratio is taken within each round, since a shared machine's speed changes from one to the next. The
ratio of all turns together is given too, because a median leaves out work that only a few turns have.
"""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import sub, truediv
from statistics import fmean, median

import peers
import tenants
from eureka import KeycloakWorkload, oribi_with_keycloak
from gateway import data_path, oribi, oribi_with_auth, oribi_with_service
from load import Run, load
from server import Server
from workload import Workload


@dataclass
class Contender:
    name: str
    start: Callable[[int, Workload], Server]
    workload: Workload
    # The row that its ratio is taken against. The default is the table's first.
    against: str | None = None


LATENCY_ROUNDS = 5
WARM_UP_SECONDS = 4
TRAINING_SECONDS = 10
USUAL = Workload()
CATALOGUE = Workload(permissions=3000, answer="catalogue")
NAMED = Workload(names_tenant=True)
NGINX = Contender("nginx, bare", peers.nginx, USUAL)
LUAJIT = "nginx with LuaJIT"
NO_FILTERS = "Oribi, no filters"
THREE_FILTERS = "Oribi, three filters"
MANY_USERS = Contender("10,000 users", oribi, Workload(users=10_000, tokens=10_000))
# Users are looked up again each minute, so their table runs for two. Without filters the proxies
# differ little, and it takes more rounds to tell by how much.
MIN_ROUNDS = {"users": 60, "bare": 41, "limit": 61, "eureka": 41}


def luajit(workload: Workload) -> Contender:
    as_it_expects = replace(workload, names_tenant=True, has_token_header=True)
    return Contender(LUAJIT, peers.luajit, as_it_expects)


TABLES = {
    "bare": [
        NGINX,
        Contender(NO_FILTERS, partial(oribi, filters=0), NAMED),
        Contender("Oribi, a service", oribi_with_service, USUAL, NO_FILTERS),
        Contender("HAProxy, bare", peers.haproxy, USUAL),
        Contender("Envoy, bare", peers.envoy, USUAL),
    ],
    "filters": [
        luajit(USUAL),
        Contender(THREE_FILTERS, oribi, USUAL),
        Contender("Oribi, five trivial filters more", partial(oribi, filters=8), USUAL),
        Contender(
            "Envoy, JWT check and log",
            partial(peers.envoy, checks_and_logs=True),
            USUAL,
        ),
    ],
    "limit": [
        NGINX,
        Contender(NO_FILTERS, partial(oribi, filters=0), NAMED),
        Contender(
            "The rate limit alone",
            partial(oribi, filters=0, limits_rate=True),
            NAMED,
            NO_FILTERS,
        ),
        Contender(THREE_FILTERS, oribi, USUAL),
        Contender(
            "The rate limit as a fourth",
            partial(oribi, limits_rate=True),
            USUAL,
            THREE_FILTERS,
        ),
    ],
    "eureka": [
        Contender("oribi-auth alone", oribi_with_auth, NAMED),
        Contender(
            "oribi-keycloak alone",
            oribi_with_keycloak,
            KeycloakWorkload(names_tenant=True),
        ),
    ],
    "catalogue": [luajit(CATALOGUE), Contender(THREE_FILTERS, oribi, CATALOGUE)],
    "users": [Contender(THREE_FILTERS, oribi, USUAL), MANY_USERS],
    "scale": [
        Contender(THREE_FILTERS, oribi, USUAL),
        Contender("100 tenants", oribi, Workload(tenants=100)),
        Contender("19,000 routes", oribi, Workload(routes=19_000)),
        Contender("A new token each time", oribi, Workload(tokens=200_000)),
        Contender("Two workers, on both cores", partial(oribi, workers=2), USUAL),
    ],
    "tls": [
        Contender("nginx, TLS", peers.nginx, Workload(is_tls=True)),
        Contender(f"{THREE_FILTERS}, TLS", oribi, Workload(is_tls=True)),
    ],
    "large": [
        Contender("nginx, 1 MiB answers", peers.nginx, Workload(answer="large")),
        Contender(f"{THREE_FILTERS}, 1 MiB answers", oribi, Workload(answer="large")),
    ],
}
QUICK = [
    NGINX,
    Contender("Data path, no filters", partial(data_path, filters=0), NAMED),
    Contender(
        "Data path, a service",
        partial(data_path, filters=0, is_service=True),
        USUAL,
        "Data path, no filters",
    ),
    Contender(
        "Data path, the rate limit alone",
        partial(data_path, filters=0, limits_rate=True),
        NAMED,
        "Data path, no filters",
    ),
    luajit(USUAL),
    Contender("Data path, three filters", data_path, USUAL, LUAJIT),
]
TRAINING = [
    Contender("No filters", partial(oribi, filters=0), NAMED),
    Contender("A service", oribi_with_service, USUAL),
    Contender("Three filters", oribi, USUAL),
    MANY_USERS,
    Contender("Catalogue", oribi, CATALOGUE),
    Contender("TLS", oribi, Workload(is_tls=True)),
]


def train() -> None:
    """Puts Oribi alone under each kind of load. A gateway writes its counts when it stops."""
    for row in TRAINING:
        print(f"Training: {row.name}", flush=True)
        backend = peers.backend(row.workload)
        gateway = row.start(backend.port, row.workload)
        load(gateway, row.workload, TRAINING_SECONDS)
        gateway.stop()
        backend.stop()


def mean_cost(runs: Sequence[Run]) -> float:
    return fmean([run.cpu_us for run in runs], [run.requests for run in runs])


def compare(
    table: list[Contender], rounds: int, seconds: int, with_latency: bool
) -> None:
    backend = peers.backend(table[0].workload)
    proxies = [(row.start(backend.port, row.workload), row.workload) for row in table]
    rate = 3000 if table[0].workload.answer == "small" else 300
    for pair in proxies:
        load(*pair, WARM_UP_SECONDS)
    flat_out = [[load(*pair, seconds) for pair in proxies] for _ in range(rounds)]
    paced = [
        [load(*pair, seconds, rate) for pair in proxies]
        for _ in range(LATENCY_ROUNDS * with_latency)
    ]

    turns = {row.name: runs for row, runs in zip(table, zip(*flat_out))}
    costs = {name: [run.cpu_us for run in runs] for name, runs in turns.items()}
    titles = [
        "",
        "CPU, µs",
        "Ratio",
        "Of all turns",
        "Against",
        "More than that, over the first row",
        "Requests a second",
        "Bytes sent",
        "Memory, MB",
    ]
    titles += [f"p50 at {rate:,}, ms", "p99, ms"] * with_latency
    print(f"| {' | '.join(titles)} |\n{'|---' * len(titles)}|")
    for index, (row, (proxy, _)) in enumerate(zip(table, proxies)):
        base = row.against or table[0].name
        added = map(sub, costs[row.name], costs[base])
        cells = [
            row.name,
            f"{median(costs[row.name]):.1f}",
            f"{median(map(truediv, costs[row.name], costs[base])):.2f}",
            f"{mean_cost(turns[row.name]) / mean_cost(turns[base]):.2f}",
            base,
            f"{median(map(truediv, added, costs[table[0].name])):+.3f}",
            f"{median(runs[index].per_second for runs in flat_out):,.0f}",
            f"{median(runs[index].response_bytes for runs in flat_out):,.0f}",
            f"{proxy.megabytes():.0f}",
        ]
        if paced:
            cells.append(f"{median(runs[index].p50_ms for runs in paced):.2f}")
            cells.append(f"{median(runs[index].p99_ms for runs in paced):.2f}")
        print(f"| {' | '.join(cells)} |", flush=True)
        proxy.stop()
    backend.stop()


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="bench/run", description=__doc__, allow_abbrev=False
    )
    parts = [*TABLES, "tenants"]
    parser.add_argument(
        "--quick", action="store_true", help="build and measure the data path alone"
    )
    parser.add_argument(
        "--train", action="store_true", help="only load Oribi, for scripts/build-pgo"
    )
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--rounds", type=int, default=21)
    parser.add_argument("--seconds", type=int, default=1, help="of each turn")
    options = parser.parse_args()
    if options.train:
        train()
        return
    if options.quick:
        compare(QUICK, options.rounds, options.seconds, with_latency=False)
        return
    for part in options.only:
        print(f"\n{part}\n", flush=True)
        if part in TABLES:
            compare(
                TABLES[part],
                max(options.rounds, MIN_ROUNDS.get(part, 0)),
                options.seconds,
                with_latency=part in ("bare", "filters"),
            )
        else:
            tenants.report()


if __name__ == "__main__":
    main()
