#!/bin/sh
# Writes a value, reads it and deletes it. In a pod with a client, PEERFILL_URL is set.
set -eu
url=${PEERFILL_URL:-http://127.0.0.1:6380}/cache/greetings%2Fen

curl -sS --fail-with-body -X PUT -H 'X-TTL: 60' --data-binary hello "$url"
curl -sS --fail-with-body -w '\n' "$url"
curl -sS --fail-with-body -X DELETE "$url"
curl -sS -o /dev/null -w '%{http_code}\n' "$url" | sed 's/404/no value/'
