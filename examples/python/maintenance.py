"""Puts a tenant in read-only mode: requests that would change something get 503."""

import json

from wit_world import exports
from wit_world.exports.pre import Decision, Decision_Answer, Decision_Proceed
from wit_world.imports import config
from wit_world.imports.exchange import Request
from wit_world.imports.types import Answer, Header

SAFE_METHODS = {"GET", "HEAD", "OPTIONS"}


class Pre(exports.Pre):
    def pre(self, request: Request) -> Decision:
        if request.method() in SAFE_METHODS:
            return Decision_Proceed()
        message: str = json.loads(config.get())["message"]
        headers = [Header("content-type", b"text/plain; charset=utf-8")]
        return Decision_Answer(Answer(503, headers, message.encode()))
