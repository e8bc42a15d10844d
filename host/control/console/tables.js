// Tables, with paging and search for long ones.

import { button, field } from './forms.js';
import { fill, h, quiet, row } from './dom.js';

const PAGE_SIZE = 20;

/** @type {(headings: string[], rows: Child[][]) => HTMLElement} */
export function table(headings, rows) {
  const head = h('tr', {}, headings.map((text) => h('th', { scope: 'col' }, text)));
  const body = rows.map((cells) => h('tr', {}, cells.map((cell) => h('td', {}, cell))));
  return h('div', { class: 'scroll' }, h('table', {}, h('thead', {}, head), h('tbody', {}, body)));
}

/**
 * A table that gains pages and a search box when it is long.
 * @template T
 * @param {T[]} items
 * @param {{noun: string, empty: Child, headings: string[], cells: (item: T) => Child[], onPage?: (items: T[]) => void}} options
 * @returns {Child}
 */
export function listing(items, { noun, empty, headings, cells, onPage }) {
  if (items.length === 0) return quiet(empty);
  const [body, place] = [h('div'), h('span', { class: 'quiet', role: 'status' })];
  const search = h('input', { type: 'search', input: () => showPage(0) });
  const [previous, next] = [button('Previous', () => showPage(first - PAGE_SIZE)), button('Next', () => showPage(first + PAGE_SIZE))];
  const texts = items.map((item) => Object.values(Object(item)).filter((value) => typeof value === 'string').join(' ').toLowerCase());
  let first = 0;

  /** @param {number} start */
  function showPage(start) {
    const found = items.filter((_, index) => texts[index].includes(search.value.trim().toLowerCase()));
    const page = found.slice(start, start + PAGE_SIZE);
    first = start;
    fill(body, table(headings, page.map(cells)));
    fill(place, page.length ? `${start + 1} to ${start + page.length} of ${found.length.toLocaleString('en')}` : 'Nothing matches');
    previous.ariaDisabled = String(start === 0);
    next.ariaDisabled = String(start + PAGE_SIZE >= found.length);
    onPage?.(page);
  }

  showPage(0);
  if (items.length <= PAGE_SIZE) return body;
  return [row(field(`Search ${noun}`, search)), body, h('div', { class: 'row pager' }, place, previous, next)];
}
