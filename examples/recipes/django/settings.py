"""The smallest site that shows the recipe. Copy CACHES into your own settings."""

CACHES = {
    "default": {
        "BACKEND": "django.core.cache.backends.memcached.PyMemcacheCache",
        "LOCATION": "127.0.0.1:11211",
        "OPTIONS": {"connect_timeout": 10, "timeout": 10, "retry_timeout": 0, "dead_timeout": 0},
    }
}
# The timeouts are 10 s because a write can wait up to 8 s for a failover.
# Without the two zeros, pymemcache silently drops every command for 1 s after a connection error, including deletes.
# After a few such errors, it does not try the server for 60 s.

ALLOWED_HOSTS = ["127.0.0.1", "localhost"]
DATABASES = {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "shop.sqlite3"}}
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
INSTALLED_APPS = ["shop"]
ROOT_URLCONF = "shop.views"
# Print errors to the console.
LOGGING_CONFIG = None
