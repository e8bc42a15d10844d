// Keeps the credential over a reload of this tab, and no further.
//
// Backends' pages may share this origin, and so its sessionStorage. That storage therefore holds only a
// one-time pad. The credential, encrypted with the pad, is in the history entry, which no other page can
// read.

const KEY = 'oribi-console';

/** @type {(one: ArrayLike<number>, other: ArrayLike<number>) => Uint8Array} */
const xor = (one, other) => Uint8Array.from(one, (byte, index) => byte ^ other[index]);

/** @param {object | undefined} value With no value, the saved credential is removed. */
export function saveCredential(value) {
  try {
    const bytes = new TextEncoder().encode(value && JSON.stringify(value));
    const pad = crypto.getRandomValues(new Uint8Array(bytes.length));
    if (value) sessionStorage.setItem(KEY, pad.join());
    else sessionStorage.removeItem(KEY);
    history.replaceState(value && xor(bytes, pad), '');
  } catch {
    // A browser may forbid storage. A reload then signs the user out.
  }
}

/** @returns {any} The saved credential, if this page has just been reloaded. */
export function restoreCredential() {
  // A copy of the tab must not get it: a refresh token that is used twice ends the user's sessions.
  const [load] = /** @type {PerformanceNavigationTiming[]} */ (performance.getEntriesByType('navigation'));
  try {
    const pad = sessionStorage.getItem(KEY)?.split(',').map(Number);
    return load?.type === 'reload' && pad ? JSON.parse(new TextDecoder().decode(xor(history.state, pad))) : undefined;
  } catch {
    return undefined;
  }
}
