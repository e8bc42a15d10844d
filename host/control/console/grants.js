// The checkboxes with which an operator reviews the grants that a filter asks for.

import { h, quiet } from './dom.js';

const MEANINGS = new Map([
  ['access-log', 'Write the access log'],
  ['authenticate', 'Say who the caller is, and see their credentials'],
  ['authorize', 'Decide what a caller may do'],
  ['body', 'Read and replace bodies'],
  ['call', "Call the tenant's modules"],
  ['credentials', 'Read tokens and cookies'],
  ['group', "Choose among a service's groups of instances"],
  ['http', 'Send requests to this origin'],
  ['identify', "Name a request's tenant"],
  ['rewrite', 'Change the path that the backend sees'],
  ['secrets', "Read the tenant's secrets"],
  ['serve', 'Answer on its own routes'],
  ['sign', 'Make tokens for any user of the tenant'],
  ['store', 'Keep data'],
  ['switch', 'Propose another tenant for a request'],
  ['tick', 'Run at an interval, without a request'],
  ['verify', 'Check tokens'],
]);

/**
 * Nothing new is granted until its box is ticked.
 * @type {(filter: Filter, held: string[]) => {element: HTMLElement, value: () => string[]}}
 */
export function grantsReview({ grants: needed = [], bundled }, held) {
  const boxes = [...new Set([...needed, ...held])].map((value) => {
    const isGiven = bundled && needed.includes(value);
    return h('input', { type: 'checkbox', value, checked: isGiven || held.includes(value), disabled: isGiven });
  });
  const lines = boxes.map((box) =>
    h('label', { class: 'check' }, box, h('code', {}, box.value), h('small', {}, MEANINGS.get(box.value.split(':')[0]))),
  );
  const more = h('input', { 'aria-label': 'Further grants', placeholder: 'Further grants, such as http:https://id.example.org' });
  const element = h('fieldset', {}, h('legend', {}, 'Grants'), lines.length ? lines : quiet('It asks for none.'), h('div', { class: 'field' }, more));
  const ticked = () => boxes.filter((box) => box.checked && !box.disabled).map((box) => box.value);
  return { element, value: () => [...ticked(), ...more.value.split(/[\s,]+/).filter(Boolean)] };
}
