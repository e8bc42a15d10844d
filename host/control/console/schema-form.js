// A form for a filter's config, made from its JSON Schema. The gateway does the checking.

import { h, quiet } from './dom.js';
import { field, select } from './forms.js';

/** @typedef {{control: HTMLElement, read: () => unknown}} Input An empty control reads as undefined. */

/** @type {(name: string, value: unknown, example: unknown) => Input} */
function jsonInput(name, value, example) {
  const text = JSON.stringify(value, null, 2) ?? '';
  const rows = Math.min(14, text.split('\n').length + 1);
  const control = h('textarea', { rows, spellcheck: 'false', placeholder: `JSON${example === undefined ? '' : `: ${JSON.stringify(example)}`}` }, text);
  const read = () => {
    try {
      return control.value.trim() ? JSON.parse(control.value) : undefined;
    } catch {
      throw new Error(`${name} is not valid JSON.`);
    }
  };
  return { control, read };
}

/** @type {(name: string, schema: Schema, value: unknown) => Input} */
function inputFor(name, schema, value) {
  const [type, otherType] = [schema.type].flat().filter((type) => type !== 'null');
  const choices = schema.enum ?? (type === 'boolean' ? [true, false] : undefined);
  if (choices) {
    const control = select(['', ...choices.map(String)], String(value));
    if (schema.default !== undefined) control.options[0].text = `Default: ${schema.default}`;
    return { control, read: () => choices[control.selectedIndex - 1] };
  }
  const isNumber = type === 'integer' || type === 'number';
  const hasLines = typeof value === 'string' && value.includes('\n');
  if (otherType || hasLines || !(isNumber || type === 'string')) return jsonInput(name, value, schema.default);
  const control = h('input', {
    type: schema.writeOnly ? 'password' : isNumber ? 'number' : 'text',
    step: type === 'number' && 'any',
    autocomplete: 'off',
    placeholder: String(schema.default ?? ''),
    value: String(value ?? ''),
  });
  const emptied = value === '' ? '' : undefined;
  return { control, read: () => (control.value === '' ? emptied : isNumber ? Number(control.value) : control.value) };
}

/** @type {(schema: Schema | undefined, config: Record<string, unknown>) => {element: HTMLElement, value: () => unknown}} */
export function configForm(schema, config) {
  const element = h('fieldset', {}, h('legend', {}, 'Config'));
  if (schema && !schema.properties) {
    const { control, read } = jsonInput('The config', config, undefined);
    element.append(field('As JSON', control));
    return { element, value: read };
  }
  const entries = Object.entries(schema?.properties ?? {}).map(([name, property]) => {
    const { control, read } = inputFor(name, property, Object.hasOwn(config, name) ? config[name] : undefined);
    if (schema?.required?.includes(name)) control.setAttribute('required', '');
    element.append(field(name, control, property.description));
    return () => [name, read()];
  });
  if (entries.length === 0) element.append(quiet('It takes none.'));
  // What the schema does not list is kept.
  return { element, value: () => ({ ...config, ...Object.fromEntries(entries.map((entry) => entry())) }) };
}
