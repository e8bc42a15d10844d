"""Switches tenant with the unmodified folioclient. Arguments: the gateway, joe's password."""

import sys

import httpx
from folioclient import FolioClient

with FolioClient(sys.argv[1], "c", "joe", sys.argv[2]) as client:
    assert client.is_ecs
    assert sorted(member["id"] for member in client.ecs_members) == ["a", "b", "c"]
    client.tenant_id = "b"
    assert client.folio_get("/notes") == {"in": "b"}
    client.tenant_id = "a"
    assert client.folio_get("/bl-users/_self", "user")["username"] == "joe"
    client.tenant_id = "c"
    try:
        client.folio_get("/notes")
    except httpx.HTTPStatusError as error:
        assert error.response.status_code == 403
    else:
        raise AssertionError("joe holds nothing in c")
