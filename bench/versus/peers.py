"""nginx, HAProxy and Envoy, and the backend that all proxies share."""

import json
from pathlib import Path

import catalogue
from server import LOAD_CORE, Server
from workload import KEY, Workload, encode

ENVOY_TYPES = "type.googleapis.com/envoy.extensions"


def start_nginx(server: Server, http: str, modules: str = "") -> Server:
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    paths = "".join(f"{kind}_temp_path {server.folder}/{kind};" for kind in kinds)
    config = f"""{modules} daemon off; master_process off; pid {server.folder}/pid;
        events {{ worker_connections 8192; }}
        http {{ access_log off; keepalive_requests 100000000; {paths} {http} }}"""
    server.start("nginx", "-e", "stderr", "-c", server.write("nginx.conf", config))
    return server


def backend(workload: Workload) -> Server:
    server = Server(LOAD_CORE)
    # No two users have the same list. nginx takes at most 4 KiB in one string.
    names = json.dumps(workload.shared_permissions())[1:-1]
    pieces = [names[start : start + 3000] for start in range(0, len(names), 3000)]
    variables = "".join(f"set $p{n} '{piece}';" for n, piece in enumerate(pieces))
    held = "".join(f"${{p{n}}}" for n in range(len(pieces)))
    server.write("large", "x" * (1 << 20))
    server.write("catalogue", catalogue.page(20_000))
    locations = f"""
        location /module- {{ return 200 '"{"x" * 1022}"'; }}
        location = /module-9/resource-7/large {{ types {{}} default_type image/jpeg; sendfile on; alias {server.folder}/large; }}
        location = /module-9/resource-7/catalogue {{ alias {server.folder}/catalogue; }}
        location /users/ {{ return 200 '{{"active": true}}'; }}
        location /perms/ {{ {variables} return 200 '{{"permissionNames": [{held}, "own.$uri"]}}'; }}"""
    return start_nginx(
        server,
        f"server {{ listen 127.0.0.1:{server.port}; default_type application/json; {locations} }}",
    )


def proxy_config(
    port: int, backend_port: int, listen: str = "", location: str = ""
) -> str:
    return f"""upstream modules {{ server 127.0.0.1:{backend_port}; keepalive 128; keepalive_requests 100000000; }}
        server {{ listen 127.0.0.1:{port} {listen}; proxy_max_temp_file_size 0;
            location / {{ {location} proxy_pass http://modules; proxy_http_version 1.1; proxy_set_header Connection ""; }} }}"""


def nginx(backend_port: int, workload: Workload) -> Server:
    server = Server()
    tls = "ssl; ssl_protocols TLSv1.3; ssl_certificate {}; ssl_certificate_key {}"
    options = tls.format(*server.make_certificate()) if workload.is_tls else ""
    return start_nginx(server, proxy_config(server.port, backend_port, listen=options))


def luajit(backend_port: int, workload: Workload) -> Server:
    """nginx with LuaJIT, doing the job of Oribi's three filters."""
    server, script = Server(), Path(__file__).resolve().with_name("same_job.lua")
    fields = {
        "time": "$time_iso8601",
        "requestId": "$request_id",
        "tenant": "$tenant",
        "user": "$user",
        "method": "$request_method",
        "path": "$uri",
        "status": "$status",
        "bytes": "$body_bytes_sent",
        "duration": "$request_time",
    }
    location = f"""set $tenant ""; set $user ""; access_by_lua_block {{ same_job() }}
        access_log {server.folder}/access.log json buffer=64k;"""
    http = f"""init_by_lua_block {{ same_job = dofile("{script}")("{KEY}", {workload.permissions - 1}) }}
        log_format json escape=json '{json.dumps(fields, separators=(",", ":"))}';
        gzip on; gzip_comp_level 1; gzip_min_length 1400; gzip_types application/json;
        {proxy_config(server.port, backend_port, location=location)}"""
    modules = "".join(
        f"load_module /usr/lib/nginx/modules/{name}_module.so;"
        for name in ("ndk_http", "ngx_http_lua")
    )
    return start_nginx(server, http, modules)


def haproxy(backend_port: int, _: Workload) -> Server:
    server = Server()
    config = f"""global
        nbthread 1
        maxconn 4096
    defaults
        mode http
        http-reuse always
        timeout connect 10s
        timeout client 60s
        timeout server 60s
    listen proxy
        bind 127.0.0.1:{server.port}
        server modules 127.0.0.1:{backend_port}
"""
    server.start("haproxy", "-db", "-f", server.write("haproxy.cfg", config))
    return server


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
