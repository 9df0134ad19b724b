// Clears an auction through the types that openapi-typescript makes, and prints who pays what.
import createClient from "openapi-fetch";
import type { components, paths } from "./clearslot.js";

declare const process: { argv: string[] };
type Schemas = components["schemas"];

const slot: Schemas["Slot"] = { id: "top" };
const bids: Schemas["Bid"][] = [
  { advertiser: "acme", pricing: "cpc", value: 2, ctr: 0.05 },
  { advertiser: "cora", pricing: "cpm", utility: [[0, 45], [45, 0]] },
];
// @ts-expect-error: the types must be tight enough to catch a mistake
const wrong: Schemas["Bid"] = { advertiser: "acme", pricing: "cpa" };

const clearslot = createClient<paths>({ baseUrl: process.argv[2] });
const { data, error } = await clearslot.POST("/v1/auctions", { body: { slots: [slot], bids } });
if (error) throw new Error(error.detail);
const winner = data.slots[0].winner;
console.log(winner?.advertiser, winner?.price_micros);
