// The install form. It shows the plan first, and then runs exactly that plan as a job.

import { call, get, path, request } from './api.js';
import { fill, h, mark, row } from './dom.js';
import { field, form, reload, select, submit, words } from './forms.js';
import { table } from './tables.js';

const POLL_MS = 300;

/** @type {(steps: Step[]) => HTMLElement} */
const stepTable = (steps) =>
  table(
    ['Action', 'Module', 'In place of', 'Stage'],
    steps.map(({ action, id, from, stage, message }) => [action, id, from, message ? mark(false, message) : (stage ?? 'planned')]),
  );

/** @type {(tenant: string) => Child} */
export function installForm(tenant) {
  const target = path`/_/proxy/tenants/${tenant}/install`;
  const [names, action, plan] = [h('input', { required: true, placeholder: 'mod-notes, mod-users' }), select(['enable', 'disable']), h('div')];
  const simulate = async () => {
    fill(plan);
    const entries = words(names).map((id) => ({ id, action: action.value }));
    /** @type {Step[]} */
    const steps = await call('POST', `${target}?simulate=true`, entries);
    if (steps.every((step) => step.action === 'uptodate')) return 'There is nothing to do.';
    const progress = h('div', {}, stepTable(steps));
    fill(plan, form(() => runJob(target, steps, progress), progress, row(submit('Apply the plan'))));
    return 'Nothing has changed yet.';
  };
  return [form(simulate, row(field('Modules', names), field('Action', action), submit('Show the plan'))), plan];
}

/** @type {(target: string, steps: Step[], progress: HTMLElement) => Promise<void>} */
async function runJob(target, steps, progress) {
  const started = await request('POST', `${target}?async=true`, steps);
  for (;;) {
    /** @type {{complete: boolean, modules: Step[]}} */
    const job = await get(started.headers.get('Location') ?? '');
    fill(progress, stepTable(job.modules));
    if (job.complete && job.modules.some((step) => step.message)) throw new Error('The install stopped.');
    if (job.complete) return progress.isConnected ? reload() : undefined;
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  }
}
