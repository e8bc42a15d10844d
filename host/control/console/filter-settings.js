// The page of one filter in one tenant: its grants, config and shadow, and rolling it back.

import { ApiError, call, get, path } from './api.js';
import { address, fill, h, heading, link, mark, pluralize, quiet, row, section } from './dom.js';
import { attempt, button, field, form, reload, select, submit } from './forms.js';
import { grantsReview } from './grants.js';
import { configForm } from './schema-form.js';
import { table } from './tables.js';

/** @typedef {(settings: object) => Promise<void>} Save */

/** @type {Page} */
export async function settingsPage(_signal, tenant, product) {
  /** @type {[Filter[], TenantFilter[]]} */
  const [registered, enabled] = await Promise.all([get('/_/filters'), get(path`/_/proxy/tenants/${tenant}/filters`)]);
  // Oldest first, as the gateway lists them.
  const versions = registered.filter((filter) => filter.product === product);
  if (versions.length === 0) throw new ApiError(404, `There is no filter ${product}.`);
  const live = enabled.find((filter) => filter.product === product);
  const target = path`/_/proxy/tenants/${tenant}/filters/${product}`;
  const showTenant = () => void (location.hash = address('tenants', tenant));
  /** @type {Save} */
  const change = (settings) => call('PUT', target, settings).then(reload);
  const disable = async () => {
    if (confirm(`Disable ${product} for ${tenant}? Requests will no longer pass through it.`)) {
      await call('DELETE', target).then(showTenant);
    }
  };
  return [
    heading(product, [live ? `Version ${live.version} runs for ` : 'Not enabled for ', link(tenant, 'tenants', tenant)]),
    live?.error && h('p', {}, mark(false, live.error)),
    section('Settings', settingsForm(versions, live, (settings) => call('PUT', target, settings).then(showTenant))),
    live && section('Shadow', live.shadowReport ? shadowReport(live, live.shadowReport, change) : shadowForm(versions, live, change)),
    live && section('Step back', rollbackActions(versions, live, change, disable)),
  ];
}

/** @type {(versions: Filter[], live: TenantFilter | undefined, save: Save) => HTMLElement} */
function settingsForm(versions, live, save) {
  const choice = select(versions.map(({ version }) => version), live?.version ?? versions.at(-1)?.version);
  const parts = h('div');
  const draw = () => {
    const filter = versions[choice.selectedIndex];
    if (live?.error) {
      fill(parts, quiet('Its config and grants are hidden until it loads, and stay as they are.'));
      return () => ({ version: filter.version });
    }
    const [grants, config] = [grantsReview(filter, live?.grants ?? []), configForm(filter.configSchema, live?.config ?? {})];
    fill(parts, grants.element, config.element);
    return () => ({ version: filter.version, grants: grants.value(), config: config.value() });
  };
  let settings = draw();
  choice.addEventListener('change', () => (settings = draw()));
  return form(async () => save(settings()), field('Version', choice), parts, submit(live ? 'Save' : 'Enable'));
}

/** @type {(...pairs: [string, () => Promise<void>][]) => Child} */
function actions(...pairs) {
  const output = h('output');
  return [row(pairs.map(([text, work]) => button(text, () => attempt(output, work)))), output];
}

/** @type {(versions: Filter[], live: TenantFilter, change: Save) => Child} */
function shadowForm(versions, live, change) {
  const others = versions.map(({ version }) => version).filter((version) => version !== live.version);
  if (others.length === 0) return quiet('Upload another version to try it on live traffic, with no effect.');
  const choice = select(others, others.at(-1));
  return form(() => change({ shadow: choice.value }), row(field('Version to try', choice), submit('Start the shadow')));
}

/** @type {(live: TenantFilter, report: ShadowReport, change: Save) => Child} */
function shadowReport({ shadow }, { compared, differed, skipped, samples }, change) {
  const rows = samples.map((sample) => [`${sample.method} ${sample.path}`, sample.hook, sample.live, sample.shadow, sample.differences.join(', ')]);
  return [
    h('p', {}, `Version ${shadow} `, mark(differed === 0, `differed in ${differed} of ${pluralize(compared, 'call')}`), `. Skipped: ${skipped}.`),
    rows.length > 0 && table(['Request', 'Hook', 'Live', 'Shadow', 'What differed'], rows),
    actions(
      ['Refresh', async () => reload()],
      [`Make ${shadow} live`, () => change({ version: shadow })],
      ['End the shadow', () => change({ shadow: null })],
    ),
  ];
}

/** @type {(versions: Filter[], live: TenantFilter, change: Save, disable: () => Promise<void>) => Child} */
function rollbackActions(versions, live, change, disable) {
  const earlier = versions[versions.findIndex(({ id }) => id === live.id) - 1]?.version;
  return earlier ? actions([`Roll back to ${earlier}`, () => change({ version: earlier })], ['Disable', disable]) : actions(['Disable', disable]);
}
