"""Drives a gateway with the unmodified foliolib. Arguments: port, backend URL, descriptors."""

import json
import sys

from foliolib.config import Config
from foliolib.okapi.okapiClient import OkapiClient

port, backend, (old, new, dependent) = sys.argv[1], sys.argv[2], json.loads(sys.argv[3])
Config().create_foliolib_conf()
Config().create_server_conf("oribi", okapi_host="127.0.0.1", okapi_port=port)
Config().set_server("oribi")
okapi = OkapiClient()


def add(descriptor):
    okapi.add_module(descriptor)
    assert okapi.is_module_added(descriptor["id"])
    instance = {"srvcId": descriptor["id"], "instId": descriptor["id"], "url": backend}
    okapi.request("POST", "/_/discovery/modules", instance)


def enabled():
    return [module["id"] for module in okapi.get_tenant_modules("lib", provide="a,b")]


add(old)
add(dependent)
okapi.create_tenant("lib", name="A library")
assert "lib" in [tenant["id"] for tenant in okapi.get_tenants()]
okapi.enable_modules("lib", [dependent["id"]], loadReference=True)
assert enabled() == [old["id"], dependent["id"]]

add(new)
okapi.upgrade_modules("lib")
assert enabled() == [new["id"], dependent["id"]]
assert len(okapi.get_modules(filter="mod-a")) == 2
