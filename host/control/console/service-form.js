// The form with a service's settings. Whatever it has no field for is sent back as it came.

import { fill, h, mark, quiet, row } from './dom.js';
import { button, checkbox, field, form, reload, select, submit, words } from './forms.js';

/** A row for each route makes the page slow, so more routes than this are edited as JSON. */
const MAX_ROUTE_ROWS = 100;

/** @type {<T>(list: T[]) => T[] | undefined} */
const unlessEmpty = (list) => (list.length > 0 ? list : undefined);

/** @type {(value?: string | number, attributes?: Attributes) => HTMLInputElement} */
const input = (value, attributes) => h('input', { value, ...attributes });

/** @type {(routes: ServiceRoute[]) => {content: Child, read: () => ServiceRoute[]}} */
function routeEditor(routes) {
  if (routes.length > MAX_ROUTE_ROWS) {
    const text = h('textarea', { rows: 16 }, `[\n${routes.map((route) => JSON.stringify(route)).join(',\n')}\n]`);
    return { content: field('Routes as JSON', text), read: () => JSON.parse(text.value) };
  }
  const rows = h('div');
  /** @type {Set<() => ServiceRoute>} */
  const readers = new Set();
  /** @param {Partial<ServiceRoute>} route */
  function addRow(route) {
    const [path, methods] = [input(route.path, { required: true, placeholder: '/wiki/*' }), input(route.methods?.join(', '), { placeholder: 'Any' })];
    const [permissions, prefix] = [input(route.permissions?.join(', '), { placeholder: 'None' }), input(route.stripPrefix)];
    const read = () => ({
      path: path.value.trim(),
      methods: unlessEmpty(words(methods)),
      permissions: words(permissions),
      stripPrefix: prefix.value.trim() || undefined,
    });
    const remove = button('Remove', () => readers.delete(read) && line.remove());
    const line = row(field('Path', path), field('Methods', methods), field('Permissions', permissions), field('Prefix to strip', prefix), remove);
    readers.add(read);
    rows.append(line);
    return path;
  }
  routes.forEach(addRow);
  return { content: [rows, row(button('Add a route', () => addRow({}).focus()))], read: () => [...readers].map((read) => read()) };
}

/** @type {(legend: string, ...children: Child[]) => HTMLElement} */
const group = (legend, ...children) => h('fieldset', {}, h('legend', {}, legend), children);

/** @type {(service: Service, save: (edited: object) => Promise<unknown>) => HTMLElement} */
export function serviceForm(service, save) {
  const urls = h('textarea', { required: true, rows: Math.min(service.urls.length + 1, 8) }, service.urls.join('\n'));
  const [protocol, timeout] = [select(['http1', 'http2'], service.protocol), input(service.timeout, { type: 'number', min: 1, placeholder: 'As the gateway has it' })];
  const [preservesHost, hostLine] = checkbox("Send it the client's Host", service.preserveHost ?? true);
  const [routes, document] = [routeEditor(service.routes ?? []), input(undefined, { type: 'file', accept: '.json,.yaml,.yml' })];
  const origins = input(service.cors?.origins.join(', '), { placeholder: 'None' });
  const [credentials, credentialsLine] = checkbox("Their pages may send the user's cookies", service.cors?.credentials ?? false);
  const [roots, certificate, key] = [service.tls?.roots, service.tls?.certificate, service.tls?.key].map((pem) => h('textarea', { rows: 2 }, pem));

  const work = async () => {
    const pems = [roots, certificate, key].map(({ value }) => (value.trim() ? value : undefined));
    const openapi = await document.files?.[0]?.text();
    await save({
      ...service,
      urls: words(urls),
      routes: unlessEmpty(routes.read()),
      openapi,
      protocol: protocol.value === 'http1' ? undefined : protocol.value,
      preserveHost: preservesHost.checked ? undefined : false,
      timeout: timeout.value ? Number(timeout.value) : undefined,
      cors: words(origins).length > 0 ? { ...service.cors, origins: words(origins), credentials: credentials.checked } : undefined,
      tls: pems.some(Boolean) ? { roots: pems[0], certificate: pems[1], key: pems[2] } : undefined,
    });
    // The document's operations have become routes, which the form does not show yet.
    return openapi ? reload() : mark(true, 'Saved.');
  };
  const tls = [field('Trusted roots', roots, "In PEM. With none, the system's count."), field('Client certificate', certificate), field('Its private key', key)];
  return form(
    work,
    group('Instances', field('URLs', urls, 'One on each line.'), row(field('Protocol', protocol), field('Seconds to start an answer', timeout)), hostLine),
    group('Routes', quiet('With no route, it takes every path and method.'), routes.content, field('Add routes from an OpenAPI document', document)),
    group('CORS', field('Origins whose pages may call it', origins), credentialsLine),
    fill(h('details', { open: Boolean(service.tls) }), h('summary', {}, 'TLS to the instances'), tls),
    row(submit('Save')),
  );
}
