// Adds the configured headers to every response that lacks them.

import { get as getConfig } from 'oribi:filter/config@1.1.0';

/** @type {typeof import('oribi:filter/post@1.1.0')} */
export const post = {
  post(_request, response) {
    /** @type {{ headers: Record<string, string> }} */
    const config = JSON.parse(getConfig());
    for (const [name, value] of Object.entries(config.headers)) {
      if (response.header(name) === undefined) {
        response.setHeader(name, new TextEncoder().encode(value));
      }
    }
    return { tag: 'proceed' };
  },
};
