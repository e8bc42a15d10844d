// The page that makes a dry run of a request, and shows what each step decided.

import { call, get } from './api.js';
import { fill, h, heading, link, mark, quiet, row, section, tags } from './dom.js';
import { field, form, messageOf, select, submit } from './forms.js';
import { mean } from './rates.js';
import { table } from './tables.js';

/** @type {Page} With a method and a path in its address, it explains that request at once. */
export async function explainPage(_signal, chosen, chosenMethod = 'GET', chosenPath, chosenUser) {
  /** @type {Named[]} */
  const tenants = await get('/_/proxy/tenants');
  const tenant = select(['', ...tenants.map(({ id }) => id)], chosen);
  tenant.options[0].text = 'As the request tells';
  const method = select([...new Set(['GET', 'POST', 'PUT', 'PATCH', 'DELETE', 'HEAD', 'OPTIONS', chosenMethod])], chosenMethod);
  const [target, user] = [h('input', { required: true, placeholder: '/notes', value: chosenPath }), h('input', { value: chosenUser })];
  const [token, headers] = [h('input', { type: 'password', autocomplete: 'off' }), h('textarea', { rows: 1, placeholder: 'Name: value' })];
  const answer = h('div', { 'aria-live': 'polite' });
  const explain = async () => {
    fill(answer);
    const [tenantId, userName, tokenText] = [tenant, user, token].map(({ value }) => value.trim() || undefined);
    const question = { method: method.value, path: target.value, tenant: tenantId, user: userName, token: tokenText };
    fill(answer, renderExplanation(await call('POST', '/_/explain', { ...question, headers: parseHeaders(headers.value) })));
  };
  const explainChosen = () => explain().catch(async (error) => {
    // A dry run can act only as a user with an account, which an API key or a browser's session lacks.
    if (!messageOf(error).startsWith('user:')) throw error;
    user.value = '';
    await explain();
    answer.prepend(quiet(`${chosenUser} has no account in this tenant, so this is what an anonymous caller would meet.`));
  });
  if (chosenPath) await explainChosen().catch((error) => fill(answer, h('p', {}, mark(false, messageOf(error)))));
  const fields = [
    row(field('Tenant', tenant), field('Method', method), field('Path', target)),
    row(field('User', user), field('Or a token', token), field('Headers', headers)),
    row(submit('Explain')),
  ];
  return [heading('Explain', 'Runs a request through the real pipeline. No handler is called, and nothing changes.'), h('section', {}, form(explain, fields)), answer];
}

/** @type {(text: string) => Record<string, string>} */
function parseHeaders(text) {
  return Object.fromEntries(text.split('\n').filter((line) => line.trim()).map((line) => {
    const [, name, value] = line.match(/^([^:]+):(.*)$/) ?? [];
    if (!name) throw new Error('A header is written Name: value.');
    return [name.trim(), value.trim()];
  }));
}

/** @type {(route: Route) => Child} */
const routeText = ({ methods, pattern, module }) => [h('code', {}, `${methods.join(',')} ${pattern}`), ` of ${module}`];

/** @type {(name: string, detail: Child) => Child} */
const fact = (name, detail) => detail && [h('dt', {}, name), h('dd', {}, detail)];

/** @type {(explanation: Explanation) => Child} */
function renderExplanation({ outcome, tenant, route, caller, switch: tenantSwitch, filters, permissions, nearMisses, notEnabled, notes }) {
  const verdict = outcome.reachesHandler ? `It reaches the handler in ${outcome.tenant}.` : `${outcome.status} ${outcome.message ?? ''}`;
  const routes = (/** @type {Route[]} */ list) => list.length > 0 && list.map((each) => h('div', {}, routeText(each)));
  const facts = [
    fact('Tenant', tenant && [link(tenant.id, 'tenants', tenant.id), `, found by ${tenant.foundBy}`]),
    fact('Caller', caller && (caller.subject ?? caller.userId ?? 'anonymous')),
    fact('Switch', tenantSwitch && [`${tenantSwitch.from} to ${tenantSwitch.to}, `, mark(tenantSwitch.allowed, tenantSwitch.allowed ? `by the edge ${tenantSwitch.edge}` : `refused: ${tenantSwitch.reason}`)]),
    fact('Route', route && routeText(route)),
    fact('Near misses', routes(nearMisses)),
    fact('Not enabled', routes(notEnabled)),
    ...notes.map((note) => fact('Note', note)),
  ];
  const permissionRows = permissions.map(({ name, held, through, givenBy }) => [name, mark(held, held ? 'Held' : 'Missing'), through.join(' → '), tags(givenBy)]);
  const calls = filters.map(({ hook, filter, tenant, decision, microseconds: time }) => [hook, filter, tenant, decision, mean((time ?? 0) / 1e6, time == null ? 0 : 1)]);
  return [
    h('section', {}, h('p', { class: 'verdict' }, mark((outcome.status ?? 200) < 400, verdict)), h('dl', {}, facts)),
    permissionRows.length > 0 && section('Permissions', table(['Required', 'Standing', 'Through', 'Sets that would give it'], permissionRows)),
    calls.length > 0 && section('Filters', table(['Hook', 'Filter', 'Tenant', 'Decision', 'Time'], calls)),
  ];
}
