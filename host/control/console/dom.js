// Builds pages from nodes. A string only ever becomes a text node or an attribute's value.

/** @type {(child: Child) => (Node | string)[]} */
function nodes(child) {
  if (Array.isArray(child)) return child.flatMap(nodes);
  if (child === false || child === null || child === undefined) return [];
  return [child instanceof Node ? child : String(child)];
}

/** @type {<T extends Element>(element: T, ...children: Child[]) => T} */
export function fill(element, ...children) {
  element.replaceChildren(...nodes(children));
  return element;
}

/** @type {<T extends Element>(element: T, attributes: Attributes) => T} */
function setAttributes(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === 'function') element.addEventListener(name, value);
    else if (value !== false && value !== undefined) element.setAttribute(name, value === true ? '' : String(value));
  }
  return element;
}

/** @type {<K extends keyof HTMLElementTagNameMap>(tag: K, attributes?: Attributes, ...children: Child[]) => HTMLElementTagNameMap[K]} */
export const h = (tag, attributes = {}, ...children) => fill(setAttributes(document.createElement(tag), attributes), children);

/** @type {(tag: string, attributes: Attributes, ...children: Child[]) => Element} */
export const svg = (tag, attributes, ...children) =>
  fill(setAttributes(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes), children);

/** @type {(...names: string[]) => string} */
export const address = (...names) => `#/${names.map(encodeURIComponent).join('/')}`;

/** @type {(text: Child, ...names: string[]) => HTMLElement} */
export const link = (text, ...names) => h('a', { href: address(...names) }, text);

/** @type {(title: string, lead?: Child) => Child} */
export const heading = (title, lead) => [h('h1', { tabindex: -1 }, title), lead && quiet(lead)];

/** @type {(title: string, ...children: Child[]) => HTMLElement} */
export const section = (title, ...children) => h('section', {}, h('h2', {}, title), children);

/** @type {(...children: Child[]) => HTMLElement} */
export const quiet = (...children) => h('p', { class: 'quiet' }, children);

/** @type {(...children: Child[]) => HTMLElement} */
export const row = (...children) => h('div', { class: 'row' }, children);

/** @type {(isGood: boolean, text: Child) => HTMLElement} */
export const mark = (isGood, text) => h('span', { class: isGood ? 'good' : 'bad' }, text);

/** @type {(words?: string[]) => Child} */
export const tags = (words = []) => words.map((word) => h('span', { class: 'tag' }, word));

/** @type {(time: Date, withDate: boolean) => HTMLElement} */
export const timestamp = (time, withDate) =>
  h('time', { datetime: time.toISOString(), title: time.toISOString() }, withDate ? time.toLocaleString() : time.toLocaleTimeString());

/** @type {(count: number, noun: string) => string} */
export const pluralize = (count, noun) => `${count.toLocaleString('en')} ${noun}${count === 1 ? '' : 's'}`;
