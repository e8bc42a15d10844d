"""Logs in at two tenants of one host in Chromium, each under its own path prefix."""

import json
import sys

from browser import chromium

url, username, password = sys.argv[1:]
SEND = """async ([method, path, body]) => {
    const headers = {"content-type": "application/json"};
    return (await fetch(path, {method, headers, body})).status;
}"""

with chromium() as context:
    page = context.new_page()
    page.goto(f"{url}/_/version")
    credentials = json.dumps({"username": username, "password": password})
    for method, path, body, status in [
        ("POST", "/ourlib/authn/login-with-expiry", credentials, 201),
        ("POST", "/theirlib/authn/login-with-expiry", credentials, 201),
        ("POST", "/ourlib/authn/refresh", None, 201),
        ("GET", "/ourlib/users", None, 200),
        ("POST", "/ourlib/authn/logout", None, 204),
        ("GET", "/ourlib/users", None, 400),
        ("GET", "/theirlib/users", None, 200),
        ("POST", "/theirlib/authn/refresh", None, 201),
    ]:
        answered = page.evaluate(SEND, [method, path, body])
        assert answered == status, (method, path, answered)
