// Fetching and decoding, with a cache of bounded size.

const CACHE_BYTES = 512 * 2 ** 20;
const TYPES = { uint8: Uint8Array, uint16: Uint16Array, int32: Int32Array, float32: Float32Array };
const decoder = new Worker(new URL("decoder.js", import.meta.url), { type: "module" });
const decoding = new Set();
let decoderFailed = false;
decoder.onerror = () => ((decoderFailed = true), decoding.forEach((resolve) => resolve(null)));
const cache = new Map();
let held = 0;

/** What `load` gives, kept under a key until it is the least recently used. A failure is not kept. */
export function cached(key, load) {
  let entry = cache.get(key);
  if (!entry) {
    entry = { bytes: 0, promise: load() };
    entry.promise.then(
      (value) => {
        if (cache.get(key) === entry) held += entry.bytes = value?.byteLength ?? 4096;
        for (const [oldest, { bytes }] of cache) {
          if (held <= CACHE_BYTES) break;
          cache.delete(oldest);
          held -= bytes;
        }
      },
      () => cache.delete(key),
    );
  }
  cache.delete(key);
  cache.set(key, entry);
  return entry.promise;
}

async function request(address, options) {
  const response = await fetch(address.split("/").map(encodeURIComponent).join("/"), options).catch(() => {
    throw new Error("The server does not answer. Reload the page once it is back.");
  });
  if (response.ok) return response;
  throw new Error(response.status === 500 ? (await response.text()).slice(0, 400) : `The server answered ${response.status} for ${address}.`);
}

export async function decode(bytes, type) {
  if (!bytes.byteLength) return new TYPES[type](0);
  const { port1, port2 } = new MessageChannel();
  decoder.postMessage(bytes, [port2, bytes]);
  const data = await new Promise((resolve) => {
    if (decoderFailed) resolve(null);
    decoding.add(resolve);
    port1.onmessage = (reply) => (decoding.delete(resolve), resolve(reply.data));
  });
  port1.close();
  if (!data?.byteLength) throw new Error("An image could not be decompressed.");
  return new TYPES[type](data);
}

export const json = (address) => cached(address, async () => (await request(address)).json());

export const numbers = (address, type) =>
  cached(address, async () => decode(await (await request(address)).arrayBuffer(), type));

let rangesWork = true;

/** Some bytes of a file; a negative start counts from its end. A server that ignores ranges sends each file once. */
export async function bytesOf(address, start, length) {
  let whole = () => request(address);
  if (rangesWork) {
    const Range = start < 0 ? `bytes=${start}` : `bytes=${start}-${start + length - 1}`;
    const response = await request(address, { headers: { Range }, cache: "no-store" });
    if (response.status === 206) return response.arrayBuffer();
    rangesWork = false;
    whole = async () => response;
  }
  const file = await cached(address, async () => (await whole()).arrayBuffer());
  return file.slice(start, start < 0 ? undefined : start + length);
}
