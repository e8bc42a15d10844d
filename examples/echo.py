#!/usr/bin/env python3
"""A backend for the manual's examples. It answers each request with that request, as JSON.

Usage: python3 examples/echo.py [PORT]
"""

import json
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Echo(BaseHTTPRequestHandler):
    def answer(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        request = {
            "method": self.command,
            "path": self.path,
            "headers": {name.lower(): value for name, value in self.headers.items()},
            "body": body.decode(errors="replace"),
        }
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(f"{json.dumps(request, indent=2)}\n".encode())

    do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = answer


port = int(sys.argv[1]) if sys.argv[1:] else 3000
ThreadingHTTPServer(("127.0.0.1", port), Echo).serve_forever()
