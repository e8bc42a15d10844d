// The page of the registered modules, and of their instances' health.

import { get } from './api.js';
import { fill, h, heading, mark, pluralize, section } from './dom.js';
import { messageOf } from './forms.js';
import { listing } from './tables.js';

/** @type {Page} */
export async function modulesPage() {
  /** @type {[Named[], Instance[]]} */
  const [modules, instances] = await Promise.all([get('/_/proxy/modules'), get('/_/discovery/modules')]);
  const health = new Map(instances.map(({ instId }) => [instId, h('span', {}, 'Probing…')]));
  // A probe of an instance that hangs takes seconds, and the page does not wait for it.
  get('/_/discovery/health').then(
    (/** @type {Health[]} */ reports) => {
      for (const { instId, healthStatus, healthMessage } of reports) {
        health.get(instId)?.replaceChildren(mark(healthStatus, healthStatus ? 'Up' : `Down: ${healthMessage}`));
      }
    },
    (error) => health.forEach((cell) => fill(cell, messageOf(error))),
  );
  const instanceList = listing(instances, {
    noun: 'instances',
    empty: ['No instance is registered. Add one with ', h('code', {}, 'oribi module add-instance'), '.'],
    headings: ['Module', 'URL', 'Health'],
    cells: ({ srvcId, instId, url }) => [srvcId, url, health.get(instId)],
  });
  const moduleList = listing(modules, {
    noun: 'modules',
    empty: 'No module is registered.',
    headings: ['Module', 'Name', 'Instances'],
    cells: ({ id, name }) => [id, name, instances.filter(({ srvcId }) => srvcId === id).length || '–'],
  });
  const lead = `${pluralize(modules.length, 'module')} and ${pluralize(instances.length, 'instance')}. Install them on a tenant's page.`;
  return [heading('Modules', lead), section('Instances', instanceList), section('Registry', moduleList)];
}
