// The client for the admin API. The token stays in this module, since backends' pages share the origin's
// storage and cookies.

import { restoreCredential, saveCredential } from './reload.js';

const ROOT = new URL('../..', import.meta.url);
const SUPERTENANT = { 'X-Okapi-Tenant': 'supertenant' };

/** @type {string | undefined} */
let token;
/** @type {{ refreshToken: string, renewAt: number, expiresAt: number } | undefined} A user's session, when to renew its token, and when that expires. */
let session;
/** @type {Promise<void> | undefined} A refresh token works once, so requests share one renewal. */
let renewal;

/** Each entry of the history needs its own copy of the credential. */
const remember = () => saveCredential(token === undefined ? undefined : { token, session });
({ token, session } = restoreCredential() ?? {});
remember();
addEventListener('hashchange', remember);

export class ApiError extends Error {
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
  if (session && Date.now() >= session.renewAt) await (renewal ??= renew().finally(() => (renewal = undefined)));
  const response = await send(method, target, body);
  if (!response.ok) throw new ApiError(response.status, await response.text());
  return response;
}

/** @type {(method: string, target: string, body?: unknown) => Promise<any>} */
export async function call(method, target, body) {
  const response = await request(method, target, body);
  return response.status === 204 ? undefined : response.json();
}

/** @type {(target: string) => Promise<any>} */
export const get = (target) => call('GET', target);

export function signOut() {
  const ended = session;
  [token, session] = [undefined, undefined];
  remember();
  // If the gateway cannot be reached, the session ends when its refresh token expires.
  if (ended) send('POST', '/authn/logout?cookies=false', { refreshToken: ended.refreshToken }, SUPERTENANT).catch(() => {});
}

/** @param {Response} response */
async function startSession(response) {
  const { accessToken, refreshToken, accessTokenExpiration } = await response.json();
  // The browser's clock may differ from the gateway's.
  const life = Date.parse(accessTokenExpiration) - (Date.parse(response.headers.get('Date') ?? '') || Date.now());
  [token, session] = [accessToken, accessToken && { refreshToken, renewAt: Date.now() + life / 2, expiresAt: Date.now() + life * 0.9 }];
  remember();
}

/** An outage leaves the session as it is, to be renewed by a later request. */
async function renew() {
  const renewed = session;
  // With a current token, the renewal does not queue with anonymous requests. With an expired one, it
  // would be refused.
  const isCurrent = Date.now() < (renewed?.expiresAt ?? 0);
  const headers = isCurrent ? SUPERTENANT : { ...SUPERTENANT, 'X-Okapi-Token': '' };
  const response = await send('POST', '/authn/refresh?cookies=false', { refreshToken: renewed?.refreshToken }, headers);
  if (session !== renewed) return;
  if (response.ok) await startSession(response);
  else if ([401, 422].includes(response.status)) [token, session] = [undefined, undefined];
  else if (!isCurrent) throw new ApiError(response.status, await response.text());
  remember();
}

/** @param {string} candidate */
export async function useToken(candidate) {
  signOut();
  token = candidate;
  await request('GET', '/_/proxy/tenants').catch((error) => {
    signOut();
    throw error;
  });
  remember();
}

/** @type {(username: string, password: string) => Promise<void>} */
export async function logIn(username, password) {
  signOut();
  /** @param {string} target */
  const attempt = async (target) => {
    const response = await send('POST', target, { username, password }, SUPERTENANT);
    if (!response.ok) throw new ApiError(response.status, response.status === 422 ? 'The user name or the password is wrong.' : await response.text());
    return response;
  };
  await startSession(await attempt('/authn/login-with-expiry?cookies=false'));
  // mod-login gives expiring tokens only as cookies.
  token ??= (await (await attempt('/authn/login')).json()).okapiToken;
  remember();
}
