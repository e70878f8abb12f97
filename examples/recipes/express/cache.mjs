// Get-or-set and invalidation through peerfill's HTTP API. Copy this file into your app.

// In a pod with a peerfill client, PEERFILL_URL is set.
const CACHE_URL = process.env.PEERFILL_URL ?? "http://127.0.0.1:6380";
// Longer than your slowest computation. After this time, another request may compute the value.
const LEASE_SECONDS = 10;
// Longer than the lease, and longer than the 8 s that a write can wait for a failover.
const TIMEOUT_SECONDS = 20;

/**
 * Returns the cached value. On a miss, one caller in the whole cluster computes it while the others wait.
 * If the cache fails, every caller computes the value itself.
 *
 * @template T
 * @param {string} key
 * @param {() => Promise<T>} compute must return something that JSON can represent; use null, not undefined
 * @returns {Promise<T>}
 */
export async function getOrSet(key, compute) {
  const reply = await call("GET", key, { "X-Lease": `${LEASE_SECONDS}s` }).catch(warn);
  if (reply?.status === 200) return JSON.parse(reply.body);
  const token = reply?.headers.get("X-Lease-Token");
  if (!token) return compute();

  try {
    const value = await compute();
    // This gets 409 and stores nothing if the key was invalidated in the meantime.
    const headers = { "X-Lease-Token": token, "Content-Type": "application/json" };
    await call("PUT", key, headers, JSON.stringify(value)).catch(warn);
    return value;
  } catch (error) {
    // Give the lease up, so that the next caller does not wait for it to expire.
    await call("DELETE", key).catch(warn);
    throw error;
  }
}

/**
 * Call this after the database has committed the change. If it throws, the old value may still be cached.
 *
 * @param {string} key
 */
export async function invalidate(key) {
  await call("DELETE", key);
}

/**
 * Throws if the cache is unreachable or reports a failure.
 *
 * @param {string} method
 * @param {string} key
 * @param {Record<string, string>} [headers]
 * @param {string} [value]
 */
async function call(method, key, headers, value) {
  const url = `${CACHE_URL}/cache/${encodeURIComponent(key)}`;
  const reply = await fetch(url, { method, headers, body: value, signal: AbortSignal.timeout(TIMEOUT_SECONDS * 1000) });
  const body = await reply.text();
  // These are not failures. `queued` is a 503 that means peerfill will deliver the DELETE as soon as it can.
  if (!reply.ok && !["leased", "lease_lost", "queued"].includes(JSON.parse(body).code)) {
    throw new Error(`${method} ${key} returned ${reply.status}: ${body}`);
  }
  return { status: reply.status, headers: reply.headers, body };
}

/**
 * @param {Error} error
 * @returns {undefined}
 */
function warn(error) {
  console.warn(`Continuing without the cache: ${error.cause ?? error}`);
}
