"""A real WebSocket server and client. Arguments: a port, the gateway, a good token and a weak one."""

import sys
import threading

from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect
from websockets.sync.server import serve

port, gateway, good, weak = sys.argv[1:]
tenants = []


def echo(socket):
    tenants.append(socket.request.headers["x-okapi-tenant"])
    socket.send("hello")
    for message in socket:
        socket.send(message)


def chat(token):
    headers = {"x-okapi-token": token}
    return connect(f"ws://{gateway}/chat", additional_headers=headers, proxy=None)


with serve(echo, "127.0.0.1", int(port)) as server:
    threading.Thread(target=server.serve_forever, daemon=True).start()
    with chat(good) as client:
        assert client.recv(60) == "hello"
        for message in ['GET /"raw" HTTP/1.1\r\n', bytes(range(256)) * 2000]:
            client.send(message)
            assert client.recv(60) == message
    try:
        with chat(weak):
            raise AssertionError("it opened without the permission")
    except InvalidStatus as refusal:
        assert refusal.response.status_code == 403
    assert tenants == ["lib"]
