// Runs an auction with Topsort's SDK, and reports a click on its winner and a purchase of it.
import { TopsortClient } from "@topsort/sdk";

const [host, serveKey, trackKey] = process.argv.slice(2);
// Without a host, the SDK would call Topsort itself.
if (!host?.startsWith("http://127.0.0.1:")) throw new Error("Give a loopback address as the host.");
const server = new TopsortClient({ host, apiKey: serveKey });
const page = new TopsortClient({ host, apiKey: trackKey });

const auctions = { auctions: [{ type: "listings", slots: 3, searchQuery: "boots" }] };
const { results } = await server.createAuction(auctions);
const [winner] = results[0].winners;
const event = (id) => ({ id, occurredAt: new Date().toISOString(), opaqueUserId: "u-81" });
const items = [{ productId: winner.id, unitPrice: 0.1 + 0.2, quantity: 10 }];
const reported = [
  await page.reportEvent({ clicks: [{ ...event("c"), resolvedBidId: winner.resolvedBidId }] }),
  await server.reportEvent({ purchases: [{ ...event("p"), items }] }),
];
const refused = await page.createAuction(auctions).catch(({ status, body }) => [status, body.errCode]);
console.log(JSON.stringify({ results, reported, refused }));
