// The sections of a tenant's page for its recent requests, routes, addresses and limits.

import { call, get, path } from './api.js';
import { fill, h, link, mark, quiet, row, tags, timestamp } from './dom.js';
import { button, field, form, messageOf, submit, words } from './forms.js';
import { mean } from './rates.js';
import { listing } from './tables.js';

/** @type {(error: unknown) => Child} An operator may lack the permission for one part of the page. */
const unavailable = (error) => quiet(messageOf(error));

/** @type {(tenant: string) => Promise<Child>} */
export async function recentRequests(tenant) {
  const list = h('div');
  const draw = (/** @type {{requests: RecentRequest[]}} */ { requests }) =>
    listing(requests.reverse(), {
      noun: 'requests',
      empty: 'This node has had no request for the tenant since it started.',
      headings: ['When', 'Request', 'Status', 'Time', 'User', 'Why'],
      cells: ({ timeMs, method, path, status, durationUs, user }) => [
        timestamp(new Date(timeMs), false),
        h('code', {}, `${method} ${path}`),
        mark(status < 400, status),
        mean(durationUs / 1e6, 1),
        user,
        link('Explain', 'explain', tenant, method, path, user),
      ],
    });
  const refresh = async () => fill(list, await get(path`/_/proxy/tenants/${tenant}/requests`).then(draw, unavailable));
  return [await refresh(), row(button('Refresh', refresh))];
}

/** @type {(tenant: string) => Promise<Child>} */
export function routeList(tenant) {
  const example = (/** @type {string} */ pattern) => pattern.replace(/\{[^}]*\}/g, '1').replace(/\*/g, '') || '/';
  const draw = (/** @type {TenantRoute[]} */ routes) =>
    listing(routes, {
      noun: 'routes',
      empty: 'It has no route. Enable a service or a module.',
      headings: ['Route', 'To', 'Permissions', 'Why'],
      cells: ({ methods, pattern, to, kind, permissions, stripPrefix }) => [
        h('code', {}, `${methods.join(',')} ${pattern}`),
        [kind === 'service' ? link(to, 'services', to) : to, stripPrefix && h('small', {}, ` without ${stripPrefix}`)],
        tags(permissions),
        link('Explain', 'explain', tenant, methods.find((method) => method !== '*') ?? 'GET', example(pattern), ''),
      ],
    });
  return get(path`/_/proxy/tenants/${tenant}/routes`).then(draw, unavailable);
}

/** @type {(tenant: string) => Promise<Child>} */
export function addressForm(tenant) {
  const target = path`/_/proxy/tenants/${tenant}/hosts`;
  const draw = (/** @type {{hosts: string[], prefixes: string[]}} */ stored) => {
    const hosts = h('input', { value: stored.hosts.join(', '), placeholder: 'ourlib.example.org' });
    const prefixes = h('input', { value: stored.prefixes.join(', '), placeholder: '/ourlib' });
    const save = () => call('PUT', target, { hosts: words(hosts), prefixes: words(prefixes) }).then(() => mark(true, 'Saved.'));
    const lead = quiet('A request that names no tenant belongs to the one that has its path prefix, or else its host.');
    return [lead, form(save, row(field('Hosts', hosts), field('Prefixes', prefixes), submit('Save the addresses')))];
  };
  return get(target).then(draw, unavailable);
}

/** @type {(tenant: string) => Promise<Child>} */
export function limitForm(tenant) {
  const target = path`/_/proxy/tenants/${tenant}/limits`;
  const draw = (/** @type {{rate?: number, concurrency?: number}} */ stored) => {
    const [rate, concurrency] = [stored.rate, stored.concurrency].map((value) => h('input', { type: 'number', min: 1, value: value ?? undefined, placeholder: "The gateway's" }));
    const [perSecond, atOnce] = [rate, concurrency].map((limit) => () => (limit.value ? Number(limit.value) : undefined));
    const save = () => call('PUT', target, { rate: perSecond(), concurrency: atOnce() }).then(() => mark(true, 'Saved.'));
    const lead = quiet(
      'Each node counts for itself, and answers 429 beyond a limit. An empty field leaves the limit to ',
      h('code', {}, '--tenant-rate'), ' or ', h('code', {}, '--tenant-concurrency'), '.',
    );
    return [lead, form(save, row(field('Requests in a second', rate), field('Requests in flight', concurrency), submit('Save the limits')))];
  };
  return get(target).then(draw, unavailable);
}
