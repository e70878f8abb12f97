"""A site behind Django's cache middleware. Usage: django_site.py PORT MEMCACHED_ADDRESS

GET /pages/NAME shows a page. POST edits it, and deletes it from the cache. A cache error is a 500, as on any Django site.
"""

import sys
from collections import Counter

from django.conf import settings
from django.core.cache import cache
from django.core.servers.basehttp import run
from django.core.wsgi import get_wsgi_application
from django.http import JsonResponse
from django.urls import path
from django.utils.cache import get_cache_key

versions = Counter()
renders = Counter()
# Django keeps what it needs to find a page's key in the cache too, where a crash can lose it.
cache_keys = {}


def page(request, name):
    if request.method == "POST":
        versions[name] += 1
        cache_keys[name] = cache_keys.get(name) or get_cache_key(request)
        cache.delete(cache_keys[name])
    else:
        renders[name] += 1
    return JsonResponse({"version": versions[name], "renders": renders[name]})


urlpatterns = [path("pages/<name>", page)]

if __name__ == "__main__":
    port, memcached = sys.argv[1:]
    settings.configure(
        ALLOWED_HOSTS=["127.0.0.1"],
        ROOT_URLCONF=__name__,
        # A time zone would need the system's database of them.
        USE_TZ=False,
        MIDDLEWARE=[
            "django.middleware.cache.UpdateCacheMiddleware",
            "django.middleware.cache.FetchFromCacheMiddleware",
        ],
        CACHES={"default": {"BACKEND": "django.core.cache.backends.memcached.PyMemcacheCache", "LOCATION": memcached}},
        # Only errors, with their causes.
        LOGGING_CONFIG=None,
    )
    run("127.0.0.1", int(port), get_wsgi_application(), threading=True)
