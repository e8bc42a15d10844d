// The page that lists the services, and the page that edits one.

import { call, get, path } from './api.js';
import { address, h, heading, link, pluralize, quiet, row, section, tags } from './dom.js';
import { field, form, reload, select, submit, words } from './forms.js';
import { serviceForm } from './service-form.js';
import { listing } from './tables.js';

/** @type {Page} */
export async function servicesPage() {
  /** @type {ListedService[]} */
  const services = await get('/_/services');
  const list = listing(services, {
    noun: 'services',
    empty: 'There is no service.',
    headings: ['Service', 'URLs', 'Routes', 'Tenants'],
    cells: ({ name, urls, routes, tenants }) => [
      link(name, 'services', name),
      tags(urls),
      routes ? pluralize(routes.length, 'route') : 'Every path',
      tenants.length > 5 ? pluralize(tenants.length, 'tenant') : tags(tenants),
    ],
  });
  const [name, urls] = [h('input', { required: true, placeholder: 'wiki' }), h('input', { required: true, placeholder: 'http://127.0.0.1:3000' })];
  const add = async () => {
    const id = name.value.trim();
    if (services.some((service) => service.name === id)) throw new Error(`There is a service ${id} already.`);
    await call('PUT', path`/_/services/${id}`, { urls: words(urls) });
    location.hash = address('services', id);
  };
  return [
    heading('Services', 'Plain HTTP backends. Each tenant enables those that it wants.'),
    h('section', {}, list),
    section('Add a service', form(add, row(field('Name', name), field('URL', urls), submit('Add')))),
  ];
}

/** @type {Page} */
export async function servicePage(_signal, name) {
  const target = path`/_/services/${name}`;
  /** @type {[Service, ListedService[], Named[]]} */
  const [service, all, tenants] = await Promise.all([get(target), get('/_/services'), get('/_/proxy/tenants')]);
  const users = all.find((listed) => listed.name === name)?.tenants ?? [];
  /** @type {(tenant: string, action: string) => Promise<void>} */
  const install = (tenant, action) => call('POST', path`/_/proxy/tenants/${tenant}/install`, [{ id: name, action }]).then(reload);
  const userList = listing(users.map((id) => ({ id })), {
    noun: 'tenants',
    empty: 'No tenant has it, so it gets no requests.',
    headings: ['Tenant', 'Action'],
    cells: ({ id }) => [link(id, 'tenants', id), form(() => install(id, 'disable'), h('button', {}, `Disable for ${id}`))],
  });
  const choice = select(tenants.map(({ id }) => id).filter((id) => id !== 'supertenant' && !users.includes(id)));
  const remove = async () => {
    await call('DELETE', target);
    location.hash = address('services');
  };
  return [
    heading(name, 'A change counts at once, for every tenant that has this service.'),
    section('Tenants', userList, choice.length > 0 && form(() => install(choice.value, 'enable'), row(field('Tenant', choice), submit('Enable')))),
    section('Settings', serviceForm(service, (edited) => call('PUT', target, edited))),
    section('Removal', users.length ? quiet('A service can be removed once no tenant has it.') : form(remove, h('button', {}, 'Remove the service'))),
  ];
}
