// @ts-check
// Copies the event types, applications and endpoints of a Svix server to Ringback, with their ids and secrets. It only
// reads from Svix, and can be run again to copy later changes. docs/svix.md explains its use.

/** @typedef {Record<string, any>} Resource */

/**
 * Returns a function that calls a server's API.
 * @param {string} urlVariable
 * @param {string} tokenVariable
 * @returns {(method: string, path: string, body?: Resource) => Promise<Resource>}
 */
function connect(urlVariable, tokenVariable) {
  const [url, token] = [process.env[urlVariable], process.env[tokenVariable]];
  if (!url || !token) throw new Error(`set ${urlVariable} and ${tokenVariable}`);
  return async (method, path, body) => {
    const response = await fetch(url.replace(/\/$/, "") + path, {
      method,
      headers: { Authorization: `Bearer ${token}` },
      body: JSON.stringify(body),
    });
    const text = await response.text();
    const createdByAnEarlierRun = method === "POST" && response.status === 409;
    if (!response.ok && !createdByAnEarlierRun) throw new Error(`${method} ${path}: ${response.status} ${text}`);
    return text ? JSON.parse(text) : {};
  };
}

const svix = connect("SVIX_SERVER_URL", "SVIX_TOKEN");
const ringback = connect("RINGBACK_URL", "ADMIN_KEY");

/**
 * Yields the items of every page of one of Svix's lists.
 * @param {string} path
 * @param {Record<string, string>} parameters
 * @returns {AsyncGenerator<Resource>}
 */
async function* list(path, parameters = {}) {
  const query = new URLSearchParams({ limit: "250", ...parameters });
  for (let done = false; !done; ) {
    const page = await svix("GET", `${path}?${query}`);
    yield* page.data;
    query.set("iterator", page.iterator);
    done = page.done;
  }
}

/**
 * @param {string} appId
 * @param {Resource} endpoint
 */
async function copyEndpoint(appId, endpoint) {
  const path = `/api/v1/app/${appId}/endpoint/${endpoint.id}`;
  const { key } = await svix("GET", `${path}/secret`);
  const secret = key.startsWith("whpk_") ? undefined : key;
  // Only Ringback's own API lets the caller choose an id. The endpoint has no filters yet, so it stays disabled until
  // the last step has set them.
  const native = `/v1/tenants/${appId}/endpoints`;
  await ringback("POST", `${native}?paused=true`, { id: endpoint.id, url: endpoint.url, profile: "svix", secret });
  if (secret) {
    await ringback("PATCH", `${native}/${endpoint.id}`, { secret });
  } else {
    console.warn(`${path}: Svix does not reveal an Ed25519 private key. Rotate the secret to your own copy.`);
  }
  const { headers, sensitive } = await svix("GET", `${path}/headers`);
  await ringback("PATCH", `${path}/headers`, { headers });
  for (const name of sensitive) console.warn(`${path}: Svix does not reveal the header ${name}. Set it again.`);
  await ringback("PUT", path, endpoint);
}

/** @param {Resource} app */
async function copyApp(app) {
  await ringback("POST", "/v1/tenants", { id: app.id });
  await ringback("PUT", `/api/v1/app/${app.id}`, app);
  for await (const endpoint of list(`/api/v1/app/${app.id}/endpoint`)) {
    await copyEndpoint(app.id, endpoint).catch(reportFailure(`the endpoint ${endpoint.id} of ${app.id}`));
  }
  console.log(`Copied ${app.id}.`);
}

/**
 * Returns a function that reports an error, so that one resource which is refused does not stop the others.
 * @param {string} resource
 * @returns {(error: Error) => void}
 */
function reportFailure(resource) {
  return (error) => {
    console.error(`Could not copy ${resource}: ${error.message}`);
    process.exitCode = 1;
  };
}

// An endpoint cannot subscribe to an archived type, so types are archived last.
const archived = [];
for await (const type of list("/api/v1/event-type", { include_archived: "true", with_content: "true" })) {
  await ringback("PUT", `/api/v1/event-type/${type.name}`, { ...type, archived: false }).then(() => {
    if (type.archived) archived.push(type.name);
  }, reportFailure(`the event type ${type.name}`));
}
for await (const app of list("/api/v1/app")) await copyApp(app).catch(reportFailure(`the application ${app.id}`));
for (const name of archived) await ringback("DELETE", `/api/v1/event-type/${name}`);
