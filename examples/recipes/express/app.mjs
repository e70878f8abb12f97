// GET /products/42 shows a product. PUT /products/42 with a JSON body replaces it.
import express from "express";

import { getOrSet, invalidate } from "./cache.mjs";
import { readProduct, writeProduct } from "./database.mjs";

const app = express();

app.get("/products/:id", async ({ params: { id } }, response) => {
  const product = await getOrSet(`product:${id}`, () => readProduct(id));
  response.status(product ? 200 : 404).json(product);
});

app.put("/products/:id", express.json(), async ({ params: { id }, body }, response) => {
  await writeProduct(id, body);
  await invalidate(`product:${id}`);
  response.sendStatus(204);
});

const port = Number(process.env.PORT ?? 3000);
app.listen(port, "127.0.0.1", (error) => {
  if (error) throw error;
  console.log(`Listening on http://127.0.0.1:${port}`);
});
