// The page that lists the tenants with their live traffic, and adds new ones.

import { call, get } from './api.js';
import { address, fill, h, heading, link, pluralize, row, section } from './dom.js';
import { field, form, submit } from './forms.js';
import { TRAFFIC_HEADINGS, traffic, watch } from './rates.js';
import { listing } from './tables.js';

/** @type {Page} */
export async function tenantsPage(signal) {
  /** @type {Named[]} */
  const tenants = await get('/_/proxy/tenants');
  const figures = new Map(tenants.map(({ id }) => [id, TRAFFIC_HEADINGS.map(() => h('span', {}, '–'))]));
  /** @type {string[]} */
  let inView = [];
  const list = listing(tenants, {
    noun: 'tenants',
    empty: 'There is no tenant.',
    headings: ['Tenant', 'Name', ...TRAFFIC_HEADINGS],
    cells: ({ id, name }) => [link(id, 'tenants', id), name, ...(figures.get(id) ?? [])],
    onPage: (page) => (inView = page.map(({ id }) => id)),
  });
  watch(signal, () => inView, (rate) => {
    for (const tenant of inView) {
      const texts = traffic(rate, { tenant });
      figures.get(tenant)?.forEach((cell, index) => fill(cell, texts[index]));
    }
  });
  const lead = `${pluralize(tenants.length, 'tenant')}. The figures are live, and of this node.`;
  return [heading('Tenants', lead), h('section', {}, list), section('Add a tenant', additionForm())];
}

function additionForm() {
  const [id, name] = [h('input', { required: true, placeholder: 'ourlib' }), h('input')];
  const add = async () => {
    await call('POST', '/_/proxy/tenants', { id: id.value, name: name.value || undefined });
    location.hash = address('tenants', id.value);
  };
  return form(add, row(field('Id', id), field('Name', name), submit('Add')));
}
