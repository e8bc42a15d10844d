"""Makes Stripes' requests from a page of another origin. Arguments: page, gateway, password."""

import json
import sys

from browser import chromium

origin, gateway, password = sys.argv[1:]
FETCH = """async ([url, method, tenant, body]) => {
  const headers = { 'X-Okapi-Tenant': tenant, 'Content-Type': 'application/json' };
  const response = await fetch(url, { method, headers, body, credentials: 'include', mode: 'cors' });
  return [response.status, await response.text(), response.headers.get('x-okapi-token')];
}"""
SELF = "/bl-users/_self?expandPermissions=true"

with chromium() as context:
    page = context.new_page()
    page.goto(origin)

    def call(method, path, tenant, status, body=None):
        got, text, token = page.evaluate(
            FETCH, [gateway + path, method, tenant, body and json.dumps(body)]
        )
        assert (got, token) == (status, None), (path, got, text, token)
        return json.loads(text) if text.startswith(("{", "[")) else text

    def cookies():
        return {cookie["name"]: cookie["value"] for cookie in context.cookies()}

    call("GET", SELF, "c", 404)
    call("GET", "/saml/check", "c", 404)
    path = "/bl-users/login-with-expiry?expandPermissions=true&fullPermissions=true"
    login = call("POST", path, "c", 201, {"username": "joe", "password": password})
    assert (login["tenant"], login["user"]["username"]) == ("a", "joe")
    assert "users.item.get" in [
        one["permissionName"] for one in login["permissions"]["permissions"]
    ]
    assert set(login["tokenExpiration"]) == {
        "accessTokenExpiration",
        "refreshTokenExpiration",
    }
    assert set(cookies()) == {"folioAccessToken", "folioRefreshToken"}
    assert page.evaluate("document.cookie") == ""

    call("GET", "/_/version", "a", 200)
    modules = call("GET", "/_/proxy/tenants/a/modules?full=true", "a", 200)
    assert all(
        {"id", "name", "provides", "permissionSets"} <= set(module)
        for module in modules
    )
    assert "tokenExpiration" not in call("GET", SELF, "a", 200)

    # The browser drops the access cookie when it expires. Stripes renews, and sends again.
    context.clear_cookies(name="folioAccessToken")
    assert call("GET", "/users", "a", 400).startswith(
        "Token missing, access requires permission"
    )
    assert set(call("POST", "/authn/refresh", "a", 201)) == set(
        login["tokenExpiration"]
    )
    call("GET", "/users", "a", 200)

    switched = call("GET", SELF, "b", 200)
    assert (switched["user"]["id"], switched["user"]["type"]) == (
        login["user"]["id"],
        "shadow",
    )
    assert switched["permissions"]["permissions"] == ["notes.get"]
    call("GET", "/_/proxy/tenants/b/modules?full=true", "b", 200)
    assert call("GET", "/notes", "b", 200) == {"in": "b"}
    call("GET", "/users", "b", 403)

    before = cookies()
    call("POST", "/authn/refresh", "b", 201)
    assert cookies()["folioRefreshToken"] != before["folioRefreshToken"]
    call("POST", "/authn/logout", "b", 204)
    assert cookies() == {}
    call("GET", SELF, "a", 404)
