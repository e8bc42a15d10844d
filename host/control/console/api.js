// The admin API. A token stays in this module, since modules' own pages share the origin's storage.

const ROOT = new URL('../..', import.meta.url);
const SUPERTENANT = { 'X-Okapi-Tenant': 'supertenant' };

/** @type {{token?: string} | undefined} With no token, the login's cookies count. */
let session;

export class Refusal extends Error {
  /** @param {number} status @param {string} text */
  constructor(status, text) {
    super(text || `The gateway answered ${status}`);
    this.status = status;
  }
}

export const isSignedIn = () => session !== undefined;

/** @type {(parts: TemplateStringsArray, ...names: string[]) => string} */
export const path = (parts, ...names) => String.raw(parts, ...names.map(encodeURIComponent));

/** @type {(method: string, target: string, body?: unknown, headers?: Record<string, string>) => Promise<Response>} */
function send(method, target, body, headers = {}) {
  const isFile = body instanceof Blob;
  return fetch(new URL(`.${target}`, ROOT), {
    method,
    credentials: session && !session.token ? 'same-origin' : 'omit',
    headers: {
      'Content-Type': isFile ? 'application/wasm' : 'application/json',
      ...(session?.token && { 'X-Okapi-Token': session.token }),
      ...headers,
    },
    body: isFile ? body : JSON.stringify(body),
  });
}

/** @type {Promise<Response> | undefined} Shared, since a refresh token works once. */
let refreshing;

/** @type {(method: string, target: string, body?: unknown) => Promise<Response>} */
export async function request(method, target, body) {
  let response = await send(method, target, body);
  if ([400, 401].includes(response.status) && session && !session.token) {
    refreshing ??= send('POST', '/authn/refresh', undefined, SUPERTENANT).finally(() => (refreshing = undefined));
    const isRenewed = (await refreshing).ok;
    if (!isRenewed) session = undefined;
    // A browser drops an expired cookie, and the gateway then misses the token with a 400.
    else if (response.status === 401 || /token/i.test(await response.clone().text())) response = await send(method, target, body);
  }
  if (!response.ok) throw new Refusal(response.status, await response.text());
  return response;
}

/** @type {(method: string, target: string, body?: unknown) => Promise<any>} */
export async function call(method, target, body) {
  const response = await request(method, target, body);
  return response.status === 204 ? undefined : response.json();
}

/** @type {(target: string) => Promise<any>} */
export const get = (target) => call('GET', target);

/** @type {(credential: {token?: string}, check: () => Promise<Response>) => Promise<void>} */
async function signIn(credential, check) {
  session = credential;
  const response = await check().catch((error) => new Response(String(error), { status: 503 }));
  if (response.ok) return;
  session = undefined;
  throw new Refusal(response.status, response.status === 422 ? 'The user name or the password is wrong.' : await response.text());
}

/** @type {(token: string) => Promise<void>} */
export const useToken = (token) => signIn({ token }, () => send('GET', '/_/proxy/tenants'));

/** @type {(username: string, password: string) => Promise<void>} */
export const logIn = (username, password) =>
  signIn({}, () => send('POST', '/authn/login-with-expiry', { username, password }, SUPERTENANT));

export async function signOut() {
  if (!session?.token) await send('POST', '/authn/logout', undefined, SUPERTENANT);
  session = undefined;
}
