"""Keeps the gateway from calling a generated URL: each becomes the test's own backend."""

import os

import schemathesis

schemathesis.serializer.alias("application/wasm", "application/octet-stream")


def confined(value, name=""):
    if isinstance(value, dict):
        return {key: confined(item, key) for key, item in value.items()}
    if isinstance(value, list):
        return [confined(item, name) for item in value]
    if isinstance(value, str) and (name in ("url", "urls") or "://" in value):
        return os.environ["BACKEND"]
    return value


@schemathesis.hook
def before_call(context, case, kwargs):
    case.body = confined(case.body)
