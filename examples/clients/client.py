"""Writes a value, reads it and deletes it. In a pod with a client, PEERFILL_URL is set."""

import os
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import Request, urlopen

CACHE = os.environ.get("PEERFILL_URL", "http://127.0.0.1:6380")


def call(method: str, key: str, value: bytes | None = None, headers: dict[str, str] | None = None) -> bytes | None:
    """Returns None if the key has no value."""
    request = Request(f"{CACHE}/cache/{quote(key, safe='')}", value, headers or {}, method=method)
    try:
        with urlopen(request, timeout=30) as reply:
            return bytes(reply.read())
    except HTTPError as refusal:
        if refusal.code == 404:
            return None
        raise RuntimeError(refusal.read().decode()) from refusal


def show(value: bytes | None) -> None:
    print("no value" if value is None else value.decode())


call("PUT", "greetings/en", b"hello", {"X-TTL": "60", "Content-Type": "text/plain"})
show(call("GET", "greetings/en"))
call("DELETE", "greetings/en")
show(call("GET", "greetings/en"))
