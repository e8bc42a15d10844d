// The page that lists the registered filters, and uploads new ones.

import { call, get, path } from './api.js';
import { address, h, heading, mark, pluralize, row, section, tags } from './dom.js';
import { field, form, reload, select, submit } from './forms.js';
import { listing } from './tables.js';

/** @type {Page} */
export async function filtersPage() {
  /** @type {[Filter[], Named[]]} */
  const [filters, tenants] = await Promise.all([get('/_/filters'), get('/_/proxy/tenants')]);
  const list = listing(filters, {
    noun: 'filters',
    empty: 'There is no filter.',
    headings: ['Filter', 'Hooks', 'Grants that it needs', 'Used by'],
    cells: ({ id, file, name, hooks, grants, tenants, error }) => [
      [h('div', {}, id ?? file), h('small', {}, name)],
      tags(hooks),
      error ? mark(false, error) : tags(shortened(grants)),
      tenants && pluralize(tenants.length, 'tenant'),
    ],
  });
  const product = select([...new Set(filters.map((filter) => filter.product).filter(Boolean))]);
  const tenant = select(tenants.map(({ id }) => id));
  const open = async () => void (location.hash = address('tenants', tenant.value, product.value));
  return [
    heading('Filters', 'Sandboxed components. Each runs only for the tenants that enable it.'),
    h('section', {}, list),
    section('Enable', form(open, row(field('Filter', product), field('Tenant', tenant), submit('Review')))),
    section('Upload', uploadForm()),
  ];
}

/** @type {(grants?: string[]) => string[]} */
function shortened(grants = []) {
  const calls = grants.filter((grant) => grant.startsWith('call:'));
  return calls.length < 2 ? grants : [...grants.filter((grant) => !calls.includes(grant)), `call: ${pluralize(calls.length, 'permission')}`];
}

function uploadForm() {
  const component = h('input', { type: 'file', accept: '.wasm', required: true });
  const manifest = h('input', { type: 'file', accept: '.json' });
  const upload = async () => {
    const text = await manifest.files?.[0]?.text();
    await call('POST', text ? path`/_/filters?manifest=${text}` : '/_/filters', component.files?.[0]);
    reload();
  };
  return form(upload, row(field('Component', component), field('Manifest, if it has none inside', manifest), submit('Upload')));
}
