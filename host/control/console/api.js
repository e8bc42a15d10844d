// The admin API. The token stays in this module, since modules' own pages share the origin's storage
// and cookies.

const ROOT = new URL('../..', import.meta.url);
const SUPERTENANT = { 'X-Okapi-Tenant': 'supertenant' };

/** @type {string | undefined} */
let token;

export class Refusal extends Error {
  /** @param {number} status @param {string} text */
  constructor(status, text) {
    super(text || `The gateway answered ${status}`);
    this.status = status;
  }
}

export const isSignedIn = () => token !== undefined;

/** @type {(parts: TemplateStringsArray, ...names: string[]) => string} */
export const path = (parts, ...names) => String.raw(parts, ...names.map(encodeURIComponent));

/** @type {(method: string, target: string, body?: unknown, headers?: Record<string, string>) => Promise<Response>} */
function send(method, target, body, headers = {}) {
  const isFile = body instanceof Blob;
  return fetch(new URL(`.${target}`, ROOT), {
    method,
    credentials: 'omit',
    headers: {
      'Content-Type': isFile ? 'application/wasm' : 'application/json',
      ...(token && { 'X-Okapi-Token': token }),
      ...headers,
    },
    body: isFile ? body : JSON.stringify(body),
  });
}

/** @type {(method: string, target: string, body?: unknown) => Promise<Response>} */
export async function request(method, target, body) {
  const response = await send(method, target, body);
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

export const signOut = () => void (token = undefined);

/** @param {string} candidate */
export async function useToken(candidate) {
  token = candidate;
  await request('GET', '/_/proxy/tenants').catch((error) => {
    signOut();
    throw error;
  });
}

/** @type {(username: string, password: string) => Promise<void>} */
export async function logIn(username, password) {
  signOut();
  // The other login gives its tokens as cookies alone.
  const response = await send('POST', '/authn/login', { username, password }, SUPERTENANT);
  if (!response.ok) throw new Refusal(response.status, response.status === 422 ? 'The user name or the password is wrong.' : await response.text());
  token = (await response.json()).okapiToken;
}
