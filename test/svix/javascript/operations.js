// @ts-check
// Calls every operation with one of Svix's JavaScript clients, and verifies the webhooks with that client's verifier.
// Usage: SVIX_TOKEN=… node operations.js PACKAGE SERVER_URL
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { setTimeout } from "node:timers/promises";

const [packageName, serverUrl] = process.argv.slice(2);
assert.ok(serverUrl, "without a server URL, the client would call Svix");
/** @type {typeof import("svix-1") & typeof import("svix-2")} */
const { Svix, Webhook, messageInRaw } = await import(packageName);
const svix = new Svix(process.env.SVIX_TOKEN ?? "", { serverUrl });

// Version 2 renamed these.
const isV1 = packageName === "svix-1";
const [put, putHeaders, typesField] = isV1
  ? ["update", "updateHeaders", "filterTypes"]
  : ["upsert", "setHeaders", "eventTypes"];

/** @type {{body: string, headers: Record<string, string>}[]} */
const requests = [];
let receiverStatus = 200;
const receiver = createServer(async (request, response) => {
  requests.push({ body: await text(request), headers: /** @type {Record<string, string>} */ (request.headers) });
  response.writeHead(receiverStatus).end("answer");
}).listen(0, "127.0.0.1");
await once(receiver, "listening");
const url = `http://127.0.0.1:${/** @type {import("node:net").AddressInfo} */ (receiver.address()).port}/in`;

/**
 * Polls until find returns something, for up to 90 seconds.
 * @template T
 * @param {() => T | undefined | Promise<T | undefined>} find
 * @returns {Promise<T>}
 */
async function eventually(find) {
  for (const deadline = Date.now() + 90_000; Date.now() < deadline; await setTimeout(20)) {
    const found = await find();
    if (found) return found;
  }
  throw new Error(`timed out waiting for ${find}`);
}

/** @param {string} messageId */
const requestOf = (messageId) => eventually(() => requests.find((r) => r.headers["svix-id"] === messageId));

/**
 * @param {string} app
 * @param {string} messageId
 * @param {string} statusText
 */
const awaitStatus = (app, messageId, statusText) =>
  eventually(async () => {
    const { data } = await svix.messageAttempt.listAttemptedDestinations(app, messageId);
    return data.find((destination) => destination.statusText === statusText);
  });

/** @returns {Promise<string>} The uid of an application. */
async function applications() {
  const uid = randomUUID();
  const created = await svix.application.create({ name: "Acme", uid, metadata: { plan: "pro" }, throttleRate: 5 });
  assert.ok(created.createdAt.getTime() > 0);
  assert.deepEqual(await svix.application.get(uid), created);
  assert.deepEqual(await svix.application.getOrCreate({ name: "Other", uid }), created);
  await assert.rejects(svix.application.create({ name: "Other", uid }), { code: 409 });
  await assert.rejects(svix.application.create({ name: "" }), { code: 422 });
  assert.equal((await svix.application.patch(uid, { throttleRate: null })).throttleRate, null);
  assert.deepEqual((await svix.application[put](uid, { name: "Acme Ltd", uid })).metadata, {});
  assert.ok((await svix.application.list({ limit: 250 })).data.some((app) => app.uid === uid));
  return uid;
}

/** @returns {Promise<string>} The name of an event type with an example. */
async function eventTypes() {
  const [name, schemas] = [randomUUID(), { 1: { type: "object", examples: [{ total: 12 }] } }];
  await svix.eventType.create({ name, description: "Paid", featureFlags: ["beta"] });
  assert.deepEqual((await svix.eventType.get(name)).featureFlags, ["beta"]);
  assert.deepEqual((await svix.eventType[put](name, { description: "Paid", schemas })).schemas, schemas);
  assert.equal((await svix.eventType.patch(name, { deprecated: true })).deprecated, true);
  assert.ok((await svix.eventType.list({ limit: 250 })).data.some((type) => type.name === name));
  return name;
}

/**
 * Leaves the application with the endpoint "crm".
 * @param {string} app
 * @param {string} eventType
 * @returns {Promise<string[]>} The endpoint's old and new secrets.
 */
async function endpoints(app, eventType) {
  const created = await svix.endpoint.create(app, { url, uid: "crm", channels: ["eu"] });
  assert.deepEqual((await svix.endpoint.list(app)).data, [created]);
  assert.equal((await svix.endpoint[put](app, "crm", { url, uid: "crm" })).channels, null);
  await svix.endpoint.patch(app, "crm", { [typesField]: [eventType] });
  assert.deepEqual((await svix.endpoint.get(app, "crm"))[typesField], [eventType]);

  await svix.endpoint[putHeaders](app, "crm", { headers: { Authorization: "Bearer hidden" } });
  await svix.endpoint.patchHeaders(app, "crm", { headers: { "X-Team": "7" } });
  assert.deepEqual(await svix.endpoint.getHeaders(app, "crm"), {
    headers: { "X-Team": "7" },
    sensitive: ["Authorization"],
  });
  const old = await svix.endpoint.getSecret(app, "crm");
  await svix.endpoint.rotateSecret(app, "crm", {});
  const current = await svix.endpoint.getSecret(app, "crm");
  assert.notEqual(current.key, old.key);
  return [old.key, current.key];
}

/**
 * @param {string} app
 * @param {string} eventType
 * @param {string[]} secrets
 */
async function messages(app, eventType, secrets) {
  const payload = { name: "blåbær" };
  const message = await svix.message.create(app, { eventType, eventId: "order-1", payload });
  const raw = await svix.message.create(app, messageInRaw(eventType, "[1,  2]"));
  const example = await svix.endpoint.sendExample(app, "crm", { eventType });
  const bodies = { [message.id]: JSON.stringify(payload), [raw.id]: "[1,  2]", [example.id]: '{"total":12}' };
  for (const [id, body] of Object.entries(bodies)) {
    const request = await requestOf(id);
    assert.equal(request.body, body);
    for (const secret of secrets) {
      new Webhook(secret).verify(request.body, request.headers);
      assert.throws(() => new Webhook(secret).verify(`${request.body} `, request.headers));
    }
    await awaitStatus(app, id, "success");
  }
  assert.deepEqual((await svix.message.get(app, "order-1", { withContent: true })).payload, payload);
  const page = await svix.message.list(app, { limit: 2, eventTypes: [eventType, "other"], before: new Date(2200, 0) });
  assert.deepEqual([page.data.map(({ id }) => id), page.done], [[example.id, raw.id], false]);
  assert.equal((await svix.message.list(app, { iterator: page.iterator })).data[0].eventId, "order-1");
  await svix.message.expungeContent(app, message.id);
  assert.deepEqual((await svix.message.get(app, message.id, { withContent: true })).payload, { expired: true });
}

/**
 * @param {string} app
 * @param {string} eventType
 */
async function attempts(app, eventType) {
  await svix.endpoint.patch(app, "crm", { disabled: true });
  const { id } = await svix.message.create(app, { eventType, payload: {} });
  await awaitStatus(app, id, "canceled");
  await svix.endpoint.patch(app, "crm", { disabled: false });
  receiverStatus = 500;
  await svix.messageAttempt.resend(app, id, "crm");
  await awaitStatus(app, id, "fail");
  receiverStatus = 200;
  const task = await svix.endpoint.recover(app, "crm", { since: new Date(Date.now() - 3_600_000) });
  assert.equal(task.task, "endpoint.recover");
  await awaitStatus(app, id, "success");

  const { data } = await svix.messageAttempt.listByMsg(app, id, { withContent: true });
  assert.deepEqual(data.map((attempt) => attempt.responseStatusCode), [200, 500]);
  const failed = await svix.messageAttempt.listByEndpoint(app, "crm", { status: 2, withContent: true });
  assert.deepEqual(failed.data, [data[1]]);
  assert.equal((await svix.messageAttempt.listAttemptedMessages(app, "crm")).data[0].id, id);
  assert.equal((await svix.messageAttempt.get(app, id, data[1].id)).response, "answer");
  await svix.messageAttempt.expungeContent(app, id, data[1].id);
  assert.equal((await svix.messageAttempt.get(app, id, data[1].id)).response, "EXPUNGED");
  assert.deepEqual(await svix.endpoint.getStats(app, "crm"), {
    success: 4,
    fail: 1,
    pending: 0,
    sending: 0,
    canceled: 0,
  });
}

/** @param {string} app */
async function portal(app) {
  const { token } = await svix.authentication.appPortalAccess(app, { readOnly: true, expiry: 3600 });
  const viewer = new Svix(token, { serverUrl });
  assert.equal((await viewer.endpoint.list(app)).data.length, 1);
  await assert.rejects(viewer.endpoint.delete(app, "crm"), { code: 403 });
  await viewer.authentication.logout();
  await assert.rejects(viewer.endpoint.list(app), { code: 401 });
  if (isV1) {
    assert.ok((await svix.authentication.dashboardAccess(app)).url.startsWith(serverUrl));
  }
}

/**
 * @param {string} app
 * @param {string} eventType
 */
async function deletions(app, eventType) {
  await svix.endpoint.delete(app, "crm");
  await assert.rejects(svix.endpoint.get(app, "crm"), { code: 404 });
  await svix.eventType.delete(eventType);
  assert.equal((await svix.eventType.get(eventType)).archived, true);
  await svix.application.delete(app);
  await assert.rejects(svix.application.get(app), { code: 404 });
}

await svix.health.get();
const [app, eventType] = [await applications(), await eventTypes()];
await messages(app, eventType, await endpoints(app, eventType));
await attempts(app, eventType);
await portal(app);
await deletions(app, eventType);
receiver.close();
receiver.closeAllConnections();
console.log("every operation passed");
