"""Oribi: the whole gateway, set up through its admin API, or its data path alone."""

import http.client
import json
import os
from collections.abc import Sequence
from pathlib import Path

from server import LOAD_CORE, PROXY_CORE, Server
from workload import KEY, Workload

COMPONENTS = Path(os.environ["ORIBI_TEST_COMPONENTS"])
# Shared, so that only the first gateway compiles.
COMPILED = COMPONENTS / "compiled"
# No client reaches it, so every request is counted and goes on.
RATE_LIMIT = {"requests": 4_000_000_000, "seconds": 60}


class Gateway(Server):
    def __init__(
        self, workers: int = 1, is_tls: bool = False, flags: Sequence[str] = ()
    ) -> None:
        super().__init__(PROXY_CORE if workers == 1 else f"{PROXY_CORE},{LOAD_CORE}")
        self.admin_port = Server().port if is_tls else self.port
        self.flags = [
            f"--listen=127.0.0.1:{self.admin_port}",
            f"--workers={workers}",
            f"--signing-key={KEY}",
            *flags,
        ]
        if is_tls:
            chain, key = self.make_certificate()
            self.flags += [
                f"--tls-listen=127.0.0.1:{self.port}",
                f"--tls-cert={chain}",
                f"--tls-key={key}",
            ]
        COMPILED.mkdir(exist_ok=True)
        (self.folder / "oribi-data").mkdir()
        (self.folder / "oribi-data/compiled").symlink_to(COMPILED)
        self.launch()

    def launch(self) -> None:
        self.start("oribi", "serve", *self.flags)

    def send(
        self, method: str, path: str, body: bytes | None, headers: dict[str, str]
    ) -> None:
        connection = http.client.HTTPConnection("127.0.0.1", self.admin_port)
        connection.request(method, path, body, headers)
        answer = connection.getresponse()
        text = answer.read()
        connection.close()
        if answer.status >= 300:
            raise RuntimeError(f"{method} {path}: {answer.status} {text!r}")

    def admin(self, method: str, path: str, body: object) -> None:
        self.send(method, f"/_/{path}", json.dumps(body).encode(), {})

    def enable(self, tenant: str, product: str, **config: object) -> None:
        self.admin(
            "PUT", f"proxy/tenants/{tenant}/filters/{product}", {"config": config}
        )

    def upload_trivial_filter(self, number: int) -> str:
        component = (COMPONENTS / "trivial0.wasm").read_bytes()
        name = f"trivial{number}"
        self.send(
            "POST", "/_/filters", component.replace(b"trivial0", name.encode()), {}
        )
        return name


def oribi(
    backend_port: int,
    workload: Workload,
    filters: int = 3,
    workers: int = 1,
    limits_rate: bool = False,
) -> Gateway:
    """With three filters it has oribi-tenant, oribi-auth and oribi-log. Further ones are trivial."""
    gateway = Gateway(workers, workload.is_tls)
    modules, tenants = workload.descriptors(), workload.tenant_ids()
    ids, url = [module["id"] for module in modules], f"http://127.0.0.1:{backend_port}"
    installation = {
        "modules": modules,
        "instances": [{"instId": id, "srvcId": id, "url": url} for id in ids],
        "tenants": [
            {"descriptor": {"id": tenant}, "enabled": ids} for tenant in tenants
        ],
    }
    gateway.admin("POST", "import", installation)
    if filters:
        gateway.enable("supertenant", "oribi-tenant", hosts=workload.hosts())
        trivial = [gateway.upload_trivial_filter(n) for n in range(filters - 3)]
        for tenant in tenants:
            for product in ["oribi-auth", "oribi-log", *trivial]:
                gateway.enable(tenant, product)
    for tenant in tenants if limits_rate else []:
        gateway.enable(tenant, "oribi-rate-limit", **RATE_LIMIT)
    return gateway


def oribi_with_auth(backend_port: int, workload: Workload) -> Gateway:
    """Its only filter is oribi-auth."""
    gateway = oribi(backend_port, workload, filters=0)
    for tenant in workload.tenant_ids():
        gateway.enable(tenant, "oribi-auth")
    return gateway


def oribi_with_service(backend_port: int, workload: Workload) -> Gateway:
    """No filters, and a service in place of the modules. Tenants are found by their hosts."""
    gateway = Gateway()
    gateway.admin(
        "PUT", "services/all", workload.service(f"http://127.0.0.1:{backend_port}")
    )
    for host, tenant in workload.hosts().items():
        gateway.admin("POST", "proxy/tenants", {"id": tenant})
        gateway.admin("POST", f"proxy/tenants/{tenant}/modules", {"id": "all"})
        gateway.admin("PUT", f"proxy/tenants/{tenant}/hosts", {"hosts": [host]})
    return gateway


def data_path(
    backend_port: int,
    workload: Workload,
    filters: int = 3,
    is_service: bool = False,
    limits_rate: bool = False,
) -> Server:
    """As `oribi`, with no control plane. It has no filters or the usual three."""

    def enabled(product: str, tenants: list[str], **config: object) -> object:
        component = str(COMPONENTS / f"{product}.wasm")
        return {"component": component, "config": config, "tenants": tenants}

    server, tenants = Server(), workload.tenant_ids()
    three = [
        enabled("oribi-tenant", ["supertenant"], hosts=workload.hosts()),
        enabled("oribi-auth", tenants),
        enabled("oribi-log", tenants),
    ]
    limit = [enabled("oribi-rate-limit", tenants, **RATE_LIMIT)]
    setup = {
        "signing_key": KEY,
        "backend": f"http://127.0.0.1:{backend_port}",
        "modules": workload.descriptors(),
        "tenants": ["supertenant", *tenants],
        "filters": three[:filters] + limit * limits_rate,
        "workers": 1,
        "compiled": str(COMPILED),
    }
    if is_service:
        setup |= {
            "modules": [],
            "services": [workload.service(f"http://127.0.0.1:{backend_port}")],
            "addresses": {id: {"hosts": [at]} for at, id in workload.hosts().items()},
        }
    file = server.write("setup.json", json.dumps(setup))
    server.start("oribi-data-path", f"127.0.0.1:{server.port}", file)
    # It listens before it has compiled its filters, and answers after that.
    connection = http.client.HTTPConnection("127.0.0.1", server.port)
    connection.request("GET", "/_/readiness")
    connection.getresponse()
    connection.close()
    return server
