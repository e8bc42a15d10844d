"""Oribi with Eureka's tenants. Stand-ins play the managers and a Keycloak that allows everything."""

import json
import subprocess
import tempfile
import threading
import time
from dataclasses import dataclass
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from gateway import Gateway
from workload import Workload, encode, user_id

ISSUERS = "https://keycloak.folio.example.org"
APPLICATION = "app-all-1.0.0"
_folder = tempfile.TemporaryDirectory()


def openssl(*arguments: str, data: bytes = b"") -> bytes:
    command = ["openssl", *arguments]
    return subprocess.run(command, input=data, check=True, capture_output=True).stdout


@cache
def key_file() -> str:
    file = Path(_folder.name) / "key.pem"
    file.write_bytes(openssl("genrsa", "2048"))
    return str(file)


@dataclass(frozen=True)
class KeycloakWorkload(Workload):
    """The same users, with tokens as a realm of FOLIO's issues them."""

    def token(self, user: int, tenant: str, age: int) -> str:
        now = int(time.time())
        claims = {
            "exp": now + 86400,
            "iat": now - age,
            "jti": f"onltro:{user_id(age)}",
            "iss": f"{ISSUERS}/realms/{tenant}",
            "sub": f"user{user}",
            "typ": "Bearer",
            "azp": f"{tenant}-login-application",
            "sid": user_id(age),
            "scope": "email profile",
            "user_id": user_id(user),
        }
        header = {"alg": "RS256", "typ": "JWT", "kid": "k" * 43}
        parts = (json.dumps(part, separators=(",", ":")) for part in (header, claims))
        message = ".".join(encode(part.encode()) for part in parts)
        signed = openssl("dgst", "-sha256", "-sign", key_file(), data=message.encode())
        return f"{message}.{encode(signed)}"


def serve_stand_ins(workload: Workload) -> str:
    """Returns their URL."""
    modulus = openssl("rsa", "-in", key_file(), "-noout", "-modulus").split(b"=")[1]
    key = {"kty": "RSA", "kid": "k" * 43, "alg": "RS256", "use": "sig", "e": "AQAB"}
    names = workload.tenant_ids()
    entitled = [{"tenantId": name, "applicationId": APPLICATION} for name in names]
    tenants = [{"id": name, "name": name} for name in names]
    by_last_segment: dict[str, object] = {
        "tenants": {"tenants": tenants, "totalRecords": len(names)},
        "entitlements": {"entitlements": entitled, "totalRecords": len(names)},
        APPLICATION: {"id": APPLICATION, "moduleDescriptors": workload.descriptors()},
        "certs": {"keys": [key | {"n": encode(bytes.fromhex(modulus.decode()))}]},
        "token": {"result": True},
    }

    class StandIns(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def do_GET(self) -> None:
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            segment = self.path.split("?")[0].rsplit("/", 1)[1]
            body = json.dumps(by_last_segment.get(segment, {"totalRecords": 0}))
            self.send_response_only(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body.encode())

        do_POST = do_GET

    ThreadingHTTPServer.request_queue_size = 128
    server = ThreadingHTTPServer(("127.0.0.1", 0), StandIns)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return f"http://127.0.0.1:{server.server_port}"


def oribi_with_keycloak(backend_port: int, workload: Workload) -> Gateway:
    """Keycloak's answers are kept for longer than a run, so every decision is known."""
    url = serve_stand_ins(workload)
    managers = ["applications", "tenants", "entitlements"]
    return Gateway(
        flags=[
            *(f"--eureka-{name}={url}" for name in managers),
            f"--keycloak-url={ISSUERS}",
            f"--keycloak-internal-url={url}",
            "--keycloak-decision-seconds=600",
            f"--module-url=http://127.0.0.1:{backend_port}",
        ]
    )
