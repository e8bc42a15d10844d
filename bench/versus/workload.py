"""The users, their requests, and the modules that serve them."""

import base64
import hmac
import json
import time
from dataclasses import dataclass
from typing import Literal

KEY = "the signing key of the benchmark"
BROWSER_HEADERS = {
    "User-Agent": "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36",
    "Accept": "application/json",
    "Accept-Language": "en-GB,en;q=0.9",
    "Accept-Encoding": "gzip, deflate, br, zstd",
    "Origin": "https://folio.example.org",
    "Referer": "https://folio.example.org/",
    "Sec-Fetch-Site": "same-site",
    "Sec-Fetch-Mode": "cors",
    "Sec-Fetch-Dest": "empty",
}


@dataclass(frozen=True)
class Workload:
    users: int = 1000
    tokens: int = 1000
    tenants: int = 1
    routes: int = 1900
    permissions: int = 300
    # Without this header, only oribi-tenant can tell the tenant from the host.
    names_tenant: bool = False
    # Browsers send the token in a cookie. The Lua peer looks for it in X-Okapi-Token.
    has_token_header: bool = False
    # 1 KiB of JSON, 20 KB of catalogue records, or an image of 1 MiB.
    answer: Literal["small", "catalogue", "large"] = "small"
    is_tls: bool = False

    def head(self, number: int) -> dict[str, str]:
        user = number % self.users
        tenant = f"lib{user % self.tenants}"
        headers = {"Host": f"{tenant}.example.org", **BROWSER_HEADERS}
        if self.has_token_header:
            headers["X-Okapi-Token"] = self.token(user, tenant, number)
        else:
            headers["Cookie"] = f"folioAccessToken={self.token(user, tenant, number)}"
        return headers | ({"X-Okapi-Tenant": tenant} if self.names_tenant else {})

    def token(self, user: int, tenant: str, age: int) -> str:
        now = int(time.time())
        claims = {"sub": f"user{user}", "user_id": user_id(user), "type": "access"}
        times = {"exp": now + 86400, "iat": now - age, "tenant": tenant}
        parts = ({"alg": "HS256"}, claims | times)
        message = ".".join(
            encode(json.dumps(part, separators=(",", ":")).encode()) for part in parts
        )
        return (
            f"{message}.{encode(hmac.digest(KEY.encode(), message.encode(), 'sha256'))}"
        )

    def tenant_ids(self) -> list[str]:
        return [f"lib{number}" for number in range(self.tenants)]

    def hosts(self) -> dict[str, str]:
        return {f"{tenant}.example.org": tenant for tenant in self.tenant_ids()}

    def path(self, number: int) -> str:
        last = user_id(number) if self.answer == "small" else self.answer
        return f"/module-9/resource-7/{last}"

    def shared_permissions(self) -> list[str]:
        """What every user holds. Each has one more of their own."""
        numbers = range(self.permissions - 1)
        return [f"module-{n // 15}.resource-{n % 15}.item.get" for n in numbers]

    def requests(self) -> str:
        """Every request's text, each ended by a NUL."""

        def text(number: int) -> str:
            lines = (
                f"{name}: {value}\r\n" for name, value in self.head(number).items()
            )
            return f"GET {self.path(number)} HTTP/1.1\r\n{''.join(lines)}\r\n\0"

        return "".join(map(text, range(self.tokens)))

    def service(self, url: str) -> dict[str, object]:
        """One service with the same routes as the modules, and no permissions."""
        paths = [
            f"/module-{n // 50}/resource-{n % 50}/{{id}}" for n in range(self.routes)
        ]
        routes = [{"path": path, "methods": ["GET"]} for path in paths]
        return {"name": "all", "urls": [url], "routes": routes}

    def descriptors(self) -> list[dict[str, object]]:
        """Modules of 50 routes, and one that plays mod-users and mod-permissions."""
        patterns = ["/users/{id}", "/perms/users/{id}/permissions"]
        accounts = [handler(pattern, [], []) for pattern in patterns]
        return [descriptor("accounts", accounts)] + [
            descriptor(f"module{module}x", [route(module, n) for n in range(50)])
            for module in range(self.routes // 50)
        ]


def route(module: int, number: int) -> dict[str, object]:
    name = f"module-{module}.resource-{number}"
    lent = [f"{name}-storage.item.get", "configuration.entries.collection.get"]
    return handler(
        f"/module-{module}/resource-{number}/{{id}}", [f"{name}.item.get"], lent
    )


def handler(pattern: str, required: list[str], lent: list[str]) -> dict[str, object]:
    entry = {
        "methods": ["GET"],
        "pathPattern": pattern,
        "permissionsRequired": required,
    }
    return {**entry, **({"modulePermissions": lent} if lent else {})}


def descriptor(name: str, handlers: list[dict[str, object]]) -> dict[str, object]:
    interface = {"id": name, "version": "1.0", "handlers": handlers}
    return {"id": f"{name}-1.0.0", "provides": [interface]}


def user_id(number: int) -> str:
    return f"{number:08x}-0000-4000-8000-000000000000"


def encode(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")
