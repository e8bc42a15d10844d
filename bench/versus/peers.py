"""nginx and Envoy, and the backend that all proxies share."""

import json

from server import LOAD_CORE, Server
from workload import KEY, PERMISSIONS, Workload, encode

ENVOY_TYPES = "type.googleapis.com/envoy.extensions"


def start_nginx(server: Server, http: str) -> Server:
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    paths = "".join(f"{kind}_temp_path {server.folder}/{kind};" for kind in kinds)
    config = f"""daemon off; master_process off; pid {server.folder}/pid;
        events {{ worker_connections 8192; }}
        http {{ access_log off; keepalive_requests 100000000; {paths} {http} }}"""
    server.start("nginx", "-e", "stderr", "-c", server.write("nginx.conf", config))
    return server


def backend() -> Server:
    server = Server(LOAD_CORE)
    # No two users have the same list. nginx takes at most 4 KiB in one string.
    names = json.dumps(PERMISSIONS)[1:-1]
    pieces = [names[start : start + 3000] for start in range(0, len(names), 3000)]
    variables = "".join(f"set $p{n} '{piece}';" for n, piece in enumerate(pieces))
    held = "".join(f"${{p{n}}}" for n in range(len(pieces)))
    server.write("large", "x" * (1 << 20))
    locations = f"""
        location /module- {{ return 200 '"{"x" * 1022}"'; }}
        location = /module-9/resource-7/large {{ types {{}} default_type image/jpeg; sendfile on; alias {server.folder}/large; }}
        location /users/ {{ return 200 '{{"active": true}}'; }}
        location /perms/ {{ {variables} return 200 '{{"permissionNames": [{held}, "own.$uri"]}}'; }}"""
    return start_nginx(
        server,
        f"server {{ listen 127.0.0.1:{server.port}; default_type application/json; {locations} }}",
    )


def nginx(backend_port: int, workload: Workload) -> Server:
    server = Server()
    tls = "ssl; ssl_protocols TLSv1.3; ssl_certificate {}; ssl_certificate_key {}"
    options = tls.format(*server.make_certificate()) if workload.is_tls else ""
    return start_nginx(
        server,
        f"""upstream modules {{ server 127.0.0.1:{backend_port}; keepalive 128; keepalive_requests 100000000; }}
        server {{ listen 127.0.0.1:{server.port} {options}; proxy_max_temp_file_size 0;
            location / {{ proxy_pass http://modules; proxy_http_version 1.1; proxy_set_header Connection ""; }} }}""",
    )


def typed(kind: str, **config: object) -> dict[str, object]:
    return {"name": kind, "typed_config": {"@type": f"{ENVOY_TYPES}.{kind}", **config}}


def envoy(backend_port: int, _: Workload, checks_and_logs: bool = False) -> Server:
    def address(port: int) -> dict[str, object]:
        return {
            "address": {"socket_address": {"address": "127.0.0.1", "port_value": port}}
        }

    server = Server()
    keys = {"keys": [{"kty": "oct", "alg": "HS256", "k": encode(KEY.encode())}]}
    provider = {
        "local_jwks": {"inline_string": json.dumps(keys)},
        "from_cookies": ["folioAccessToken"],
    }
    everything = {"match": {"prefix": "/"}}
    check = typed(
        "filters.http.jwt_authn.v3.JwtAuthentication",
        providers={"folio": provider},
        rules=[{**everything, "requires": {"provider_name": "folio"}}],
    )
    log = typed(
        "access_loggers.file.v3.FileAccessLog", path=str(server.folder / "access.log")
    )
    host = {
        "name": "all",
        "domains": ["*"],
        "routes": [{**everything, "route": {"cluster": "modules"}}],
    }
    manager = typed(
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="proxy",
        route_config={"virtual_hosts": [host]},
        access_log=[log] * checks_and_logs,
        http_filters=[check] * checks_and_logs
        + [typed("filters.http.router.v3.Router")],
    )
    endpoints = [{"lb_endpoints": [{"endpoint": address(backend_port)}]}]
    resources = {
        "listeners": [
            {**address(server.port), "filter_chains": [{"filters": [manager]}]}
        ],
        "clusters": [
            {
                "name": "modules",
                "load_assignment": {"cluster_name": "modules", "endpoints": endpoints},
            }
        ],
    }
    config = server.write("envoy.json", json.dumps({"static_resources": resources}))
    server.start("envoy", "-c", config, "--concurrency", "1", "--disable-hot-restart")
    return server
