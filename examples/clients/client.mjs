// Writes a value, reads it and deletes it. In a pod with a client, PEERFILL_URL is set.
const cache = process.env.PEERFILL_URL ?? "http://127.0.0.1:6380";

/**
 * @param {string} key
 * @param {{method?: string, body?: string, headers?: Record<string, string>}} [options]
 * @returns {Promise<string | null>} null if the key has no value
 */
async function call(key, options) {
  const reply = await fetch(`${cache}/cache/${encodeURIComponent(key)}`, options);
  const body = await reply.text();
  if (reply.status === 404) return null;
  if (!reply.ok) throw new Error(body);
  return body;
}

await call("greetings/en", { method: "PUT", body: "hello", headers: { "X-TTL": "60" } });
console.log((await call("greetings/en")) ?? "no value");
await call("greetings/en", { method: "DELETE" });
console.log((await call("greetings/en")) ?? "no value");
