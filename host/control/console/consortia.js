// The page that draws each consortium as a graph of its edges.

import { get } from './api.js';
import { address, h, heading, link, pluralize, quiet, section, svg, tags } from './dom.js';
import { listing } from './tables.js';

/** The most tenants that the graph can show legibly. The table still lists every edge. */
const MAX_DRAWN = 15;
const [WIDTH, HEIGHT, MARGIN, RADIUS] = [640, 380, 40, 9];

/** @type {Page} */
export async function consortiaPage() {
  /** @type {Consortium[]} */
  const consortia = await get('/_/consortia');
  const none = h('section', {}, quiet('There is no consortium. Declare one with ', h('code', {}, 'oribi apply'), '.'));
  return [heading('Consortia', 'A request can move to another tenant only along an arrow.'), consortia.length ? consortia.map(card) : none];
}

/** @type {(consortium: Consortium) => HTMLElement} */
function card({ id, name, central, members, edges }) {
  const all = new Set([central, ...edges.flatMap(({ from, to }) => [from, to]), ...members]);
  const drawn = [...all].slice(0, MAX_DRAWN);
  const list = listing(edges, {
    noun: 'edges',
    empty: 'It has no edge.',
    headings: ['From', 'To', 'Paths', 'Delegates'],
    cells: ({ from, to, paths, delegates = {} }) => [
      link(from, 'tenants', from),
      link(to, 'tenants', to),
      tags(paths),
      tags(Object.entries(delegates).map(([granted, held]) => `${granted} for ${held}`)),
    ],
  });
  const rest = all.size > drawn.length && ` The graph shows ${drawn.length} of them.`;
  return section(name ?? id, quiet(`${pluralize(all.size, 'member')} around ${central}.`, rest), graph(drawn, edges), list);
}

/** @type {(tenants: string[], edges: Edge[]) => Element} The first tenant is the central one. */
function graph(tenants, edges) {
  const places = new Map(tenants.map((id, index) => {
    const [angle, reach] = [(2 * Math.PI * (index - 1)) / (tenants.length - 1 || 1), index && HEIGHT / 2 - MARGIN];
    // With two members on a line through the centre, their own edge would cross it.
    const turned = tenants.length === 3 ? angle / 2 - Math.PI / 4 : angle;
    return [id, { x: WIDTH / 2 - 1.4 * reach * Math.cos(turned), y: HEIGHT / 2 - reach * Math.sin(turned) }];
  }));
  const arrows = edges.map(({ from, to }) => {
    const [a, b] = [places.get(from), places.get(to)];
    if (!a || !b) return null;
    // Arrows are curved, so that those of the two directions do not overlap.
    const bend = `${(a.x + b.x) / 2 + (b.y - a.y) / 10} ${(a.y + b.y) / 2 - (b.x - a.x) / 10}`;
    return svg('path', { d: `M${a.x} ${a.y} Q${bend} ${b.x} ${b.y}` });
  });
  const nodes = [...places].map(([id, { x, y }], index) => {
    const side = index > 0 && Math.abs(x - WIDTH / 2) > WIDTH / 4 ? Math.sign(x - WIDTH / 2) : 0;
    const label = side
      ? { x: x + side * 15, y: y + 4, 'text-anchor': side > 0 ? 'start' : 'end' }
      : { x, y: y < HEIGHT / 2 - 1 ? y - 16 : y + 26, 'text-anchor': 'middle' };
    return svg('a', { href: address('tenants', id), class: index === 0 && 'central' }, svg('circle', { cx: x, cy: y, r: RADIUS }), svg('text', label, id));
  });
  const size = { markerWidth: 10, markerHeight: 8, refX: 12 + RADIUS, refY: 4, orient: 'auto' };
  const head = svg('marker', { id: 'arrow', ...size }, svg('path', { d: 'M0 0 10 4 0 8z' }));
  const heights = [...places.values()].map(({ y }) => y);
  const [top, bottom] = [Math.min(...heights) - MARGIN, Math.max(...heights) + MARGIN];
  return svg('svg', { class: 'graph', viewBox: `0 ${top} ${WIDTH} ${bottom - top}`, role: 'group', 'aria-label': 'Members and edges' }, head, arrows, nodes);
}
