"""Logs in with the unmodified folioclient and foliolib. Arguments: port, joe's password and id."""

import sys
import time

from folioclient import FolioClient
from foliolib.config import Config
from foliolib.folio.usersImpl import UsersImpl

port, password, joe = sys.argv[1:]

with FolioClient(f"http://127.0.0.1:{port}", "lib", "joe", password) as client:
    assert not client.is_ecs
    assert client.current_user == joe
    assert "motd-1.0.0" in client.module_versions
    first = client.access_token
    time.sleep(4)  # Past the token's life.
    assert [user["id"] for user in client.folio_get_all("/users", "users")] == [joe]
    assert client.access_token != first

Config().create_foliolib_conf()
Config().create_server_conf("oribi", okapi_host="127.0.0.1", okapi_port=port)
Config().set_server("oribi")
users = UsersImpl("lib")
assert users.login("joe", password)
assert users.get_user("joe")["id"] == joe
assert [user["id"] for user in users.get_users()] == [joe]
