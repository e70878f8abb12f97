// Replace this file with your own database code. It keeps products in this process's memory, and reads them slowly.
import { setTimeout } from "node:timers/promises";

/** @type {Map<string, unknown>} */
const products = new Map([["42", { name: "Teapot" }]]);

/** @param {string} id */
export async function readProduct(id) {
  console.log(`Reading product ${id} from the database`);
  await setTimeout(500);
  return products.get(id) ?? null;
}

/**
 * @param {string} id
 * @param {unknown} product
 */
export async function writeProduct(id, product) {
  products.set(id, product);
}
