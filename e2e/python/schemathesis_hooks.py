"""Keeps schemathesis from waiting on a lock or a fill lease that it took itself."""

import itertools

import schemathesis

numbers = itertools.count()


@schemathesis.hook
def before_call(context, case, kwargs):
    may_wait = case.operation.label == "POST /locks/{key}" or "X-Lease" in (case.headers or {})
    key = (case.path_parameters or {}).get("key")
    if may_wait and isinstance(key, str) and 0 < len(key) < 1000:
        case.path_parameters["key"] = f"{key}-{next(numbers)}"
