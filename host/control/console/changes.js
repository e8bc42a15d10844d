// The page of the change log: who changed what, and when.

import { get } from './api.js';
import { h, heading, mark, tags, timestamp } from './dom.js';
import { listing } from './tables.js';

/** @type {Page} */
export async function changesPage() {
  /** @type {Change[]} */
  const changes = await get('/_/changes');
  const list = listing(changes, {
    noun: 'changes',
    empty: 'Nothing has been changed yet.',
    headings: ['When', 'Who', 'What', 'Result'],
    cells: ({ time, user, tenant, peer, method, path, action, details, status }) => [
      timestamp(new Date(time), true),
      [h('div', {}, user ?? 'Anyone, since the API was open'), h('small', {}, `${tenant}, from ${peer}`)],
      [h('div', {}, action), h('div', {}, h('code', {}, `${method} ${path}`)), tags(details)],
      mark(status < 400, status < 400 ? 'Done' : `Refused with ${status}`),
    ],
  });
  return [heading('Changes', 'The latest 1,000 requests that could change the gateway, through any node.'), h('section', {}, list)];
}
