"""Uses pymemcache as an app would, on three members of one ring."""

import sys

from pymemcache import serde
from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheClientError

a, b, c = (Client(address, serde=serde.pickle_serde, timeout=30, no_delay=True) for address in sys.argv[1:])

# Its writes are `noreply`, and the flags say how each value was serialised.
values = {f"k{n}": [n, str(n), bytes([n]) * 50 * n, {"n": n}][n % 4] for n in range(200)}
a.set_many(values)
assert a.get_many(values) == values
assert b.get_many([*values, "none"]) == values

value, cas = b.gets("k1")
assert c.touch("k1", 100, noreply=False)
assert c.cas("k1", value + "!", cas) is True
assert a.cas("k1", "late", cas) is False
assert a.cas("none", "late", cas) is None
assert a.append("k1", "?", noreply=False) and b.get("k1") == "1!?"

assert a.add("k1", "x", noreply=False) is False
assert b.replace("none", "x", noreply=False) is False
assert (a.incr("k4", 10), b.decr("k4", 3), c.get("k4"), c.incr("none", 1)) == (14, 11, 11, None)
try:
    a.incr("k1", 1)
    raise AssertionError("text was counted")
except MemcacheClientError:
    pass

assert c.stats()[b"curr_items"] == 200
assert c.version().startswith(b"1.6")
assert b.delete_many(list(values)[:100], noreply=False)
assert len(c.get_many(values)) == 100
assert a.flush_all(noreply=False) and b.get_many(values) == {}
assert c.set("last", "done", noreply=False)
