// Form controls, and forms that show their own progress and errors.

import { fill, h, mark } from './dom.js';

let lastId = 0;

/** @type {(label: string, control: HTMLElement, hint?: string) => HTMLElement} */
export function field(label, control, hint) {
  control.id = `field-${++lastId}`;
  if (hint) control.setAttribute('aria-describedby', `${control.id}-hint`);
  const help = hint && h('small', { id: `${control.id}-hint` }, hint);
  return h('div', { class: 'field' }, h('label', { for: control.id }, label), control, help);
}

/** @type {(values: string[], chosen?: string) => HTMLSelectElement} */
export const select = (values, chosen) =>
  h('select', {}, values.map((value) => h('option', { value, selected: value === chosen }, value)));

/** @type {(label: string, checked: boolean) => [HTMLInputElement, HTMLElement]} Returns the checkbox, and the label that wraps it. */
export function checkbox(label, checked) {
  const box = h('input', { type: 'checkbox', checked });
  return [box, h('label', { class: 'check' }, box, label)];
}

/** @type {(control: {value: string}) => string[]} The items of a list, between commas or spaces. */
export const words = ({ value }) => value.split(/[\s,]+/).filter(Boolean);

/** @type {(text: string) => HTMLElement} */
export const submit = (text) => h('button', { type: 'submit' }, text);

/**
 * `aria-disabled`, unlike `disabled`, leaves the keyboard's focus where it is.
 * @type {(text: string, press: () => unknown) => HTMLElement}
 */
export function button(text, press) {
  /** @type {HTMLElement} */
  const element = h('button', { type: 'button', click: () => element.ariaDisabled === 'true' || press() }, text);
  return element;
}

/** @type {(error: unknown) => string} */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));

/**
 * Runs one piece of work at a time, and shows its result or its error in `output`.
 * @type {(output: HTMLElement, work: () => Promise<Child | void>) => Promise<void>}
 */
export async function attempt(output, work) {
  if (output.ariaBusy === 'true') return;
  fill(output, 'Working…').ariaBusy = 'true';
  const result = await work().catch((error) => mark(false, messageOf(error)));
  fill(output, result ?? null).ariaBusy = 'false';
}

/** @type {(work: () => Promise<Child | void>, ...children: Child[]) => HTMLElement} */
export function form(work, ...children) {
  const output = h('output');
  /** @param {Event} event */
  const run = (event) => {
    event.preventDefault();
    attempt(output, work);
  };
  return h('form', { submit: run }, children, output);
}

/** Draws the page again, from what the gateway has now. */
export function reload() {
  dispatchEvent(new Event('hashchange'));
}
