// The page of one tenant: its traffic, its pipeline, and its modules.

import { get, path } from './api.js';
import { address, fill, h, heading, link, mark, pluralize, quiet, row, section } from './dom.js';
import { field, form, select, submit } from './forms.js';
import { installForm } from './install.js';
import { TRAFFIC_HEADINGS, formatNumber, mean, traffic, watch } from './rates.js';
import { listing, table } from './tables.js';
import { addressForm, limitForm, recentRequests, routeList } from './tenant-traffic.js';

const PHASES = ['identify', 'authenticate', 'switch', 'authorize', 'pre', 'serve', 'post', 'log'];
/** @type {Record<string, string>} */
const HTTP_PHASES = { auth: 'authorize', pre: 'pre', post: 'post' };

/** @type {Page} */
export async function tenantPage(signal, id) {
  /** @type {[Named, TenantFilter[], (Named & {filters?: {phase: string}[]})[], Filter[]]} */
  const [tenant, filters, modules, registered] = await Promise.all([
    get(path`/_/proxy/tenants/${id}`),
    get(path`/_/proxy/tenants/${id}/filters`),
    get(path`/_/proxy/tenants/${id}/modules?full=true`),
    get('/_/filters').catch(() => []),
  ]);
  /** @type {EurekaStatus | undefined} */
  const eureka = await get('/_/eureka').catch(() => undefined);
  const entitlements = eureka && Object.hasOwn(eureka.tenants, id) ? eureka.tenants[id] : undefined;
  const [requests, routes, addresses, limits] = await Promise.all([recentRequests, routeList, addressForm, limitForm].map((part) => part(id)));
  for (const filter of filters) {
    filter.hooks ??= modules.find((module) => module.id === filter.id)?.filters?.map(({ phase }) => HTTP_PHASES[phase]);
  }
  const handlers = modules.filter((module) => filters.every((filter) => filter.id !== module.id));
  const totals = h('div');
  watch(signal, () => [id], (rate) => {
    fill(totals, table(TRAFFIC_HEADINGS, [traffic(rate, { tenant: id })]));
    for (const usage of drawing.querySelectorAll('small[data-filter]')) {
      fill(usage, rate ? usageOf(rate, usage.getAttribute('data-filter') ?? '') : '–');
    }
  });
  const drawing = pipeline(id, filters, handlers.length);
  const moduleList = listing(handlers, {
    noun: 'modules',
    empty: 'No module or service is enabled.',
    headings: ['Module', 'Name'],
    cells: (module) => [module.id, module.name],
  });
  return [
    heading(id, [tenant.name && [h('bdi', {}, tenant.name), ' · '], link('Explain a request', 'explain', id)]),
    section('Traffic on this node', totals),
    section('Recent requests on this node', requests),
    section('Pipeline', filters.length > 0 && quiet("A filter's figures cover all of its hooks."), drawing, filterChooser(id, registered, filters)),
    section('Routes', routes),
    section('Hosts and prefixes', addresses),
    section('Limits', limits),
    section('Modules and services', moduleList),
    entitlements && section('Applications', applicationList(entitlements, eureka?.managers)),
    section('Install', entitlements && quiet("This is for services and filters. The tenant's modules come from Eureka's managers."), installForm(id)),
  ];
}

/** @type {(tenant: EurekaTenant, managers: EurekaStatus['managers']) => Child} */
function applicationList({ applications, installing, isDeleted }, managers) {
  return [
    managers?.error && row(mark(false, `This is the last good state, since the managers cannot be read: ${managers.error}`)),
    isDeleted && row(mark(false, 'The managers have deleted this tenant. It is kept for its settings.')),
    listing(applications, { noun: 'applications', empty: 'It is entitled to no application.', headings: ['Application'], cells: (id) => [id] }),
    installing.length > 0 && quiet(`Being installed: ${installing.join(', ')}`),
  ];
}

/** @type {(rate: import('./rates.js').Rate, filter: string) => Child} */
function usageOf(rate, filter) {
  const [calls, failures, seconds] = ['calls', 'failures', 'seconds'].map((name) => rate(`filter_${name}_total`, { filter }));
  const errors = `${formatNumber(failures)} errors/s`;
  return [`${formatNumber(calls)} calls/s · `, failures ? mark(false, errors) : errors, calls > 0 && ` · ${mean(seconds, calls)} a call`];
}

/** @type {(tenant: string, filter: TenantFilter) => HTMLElement} */
function stage(tenant, { id, product, kind, error, shadow }) {
  const parts = kind === 'http'
    ? [id, h('small', {}, 'An HTTP filter')]
    : [link(id, 'tenants', tenant, product), h('small', { 'data-filter': product }, '–')];
  return h('div', { class: 'stage' }, parts, shadow && h('small', {}, `Shadowed by ${shadow}`), error && mark(false, error));
}

/** @type {(tenant: string, filters: TenantFilter[], handlers: number) => HTMLElement} */
function pipeline(tenant, filters, handlers) {
  const phases = PHASES.map((phase) => {
    const stages = filters.filter(({ hooks }) => hooks?.includes(phase)).map((filter) => stage(tenant, filter));
    if (phase === 'serve' && handlers) {
      stages.unshift(h('div', { class: 'stage' }, pluralize(handlers, 'module'), h('small', {}, 'The route picks one')));
    }
    const isUsed = stages.length > 0;
    return h('li', { class: isUsed ? 'used' : 'quiet' }, h(isUsed ? 'b' : 'span', {}, phase), h('div', {}, stages));
  });
  return h('ol', { class: 'pipeline' }, phases);
}

/** @type {(tenant: string, registered: Filter[], enabled: TenantFilter[]) => Child} */
function filterChooser(tenant, registered, enabled) {
  const products = new Set(registered.map(({ product }) => product).filter(Boolean));
  enabled.forEach(({ product }) => products.delete(product));
  const choice = select([...products]);
  const open = async () => void (location.hash = address('tenants', tenant, choice.value));
  return products.size > 0 && form(open, row(field('Add a filter', choice), submit('Set up')));
}
