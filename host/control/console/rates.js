// Live rates, computed from the difference between two readings of /_/metrics.

import { path, request } from './api.js';

const INTERVAL_MS = 2000;
const SAMPLE = /^oribi_(\w+)\{(.*)\} (\S+)$/gm;

/** @typedef {(family: string, labels: Record<string, string>) => number} Rate How much a sum grew in a second. */

/** @type {(tenants: string[]) => Promise<{time: number, sum: Rate}>} */
async function read(tenants) {
  const response = await request('GET', path`/_/metrics?tenant=${tenants.join(',')}`);
  const samples = [...(await response.text()).matchAll(SAMPLE)];
  /** @type {Rate} */
  const sum = (family, labels) => {
    const wanted = Object.entries(labels).map(([name, value]) => `${name}=${JSON.stringify(value)}`);
    const matching = samples.filter(([, name, have]) => name === family && wanted.every((label) => have.includes(label)));
    return matching.reduce((total, sample) => total + Number(sample[3]), 0);
  };
  return { time: performance.now(), sum };
}

/**
 * `show` gets nothing while there are no figures, as for a user who may not read the metrics.
 * @type {(signal: AbortSignal, tenants: () => string[], show: (rate?: Rate) => void) => Promise<void>}
 */
export async function watch(signal, tenants, show) {
  let [before, beforeIds] = [/** @type {Awaited<ReturnType<read>> | undefined} */ (undefined), ''];
  while (!signal.aborted) {
    const [ids, old] = [tenants(), before];
    const now = document.hidden ? undefined : await read(ids).catch(() => undefined);
    if (now && old && beforeIds === String(tenants())) {
      // A counter starts again when its filter is configured.
      show((family, labels) => (1000 * Math.max(0, now.sum(family, labels) - old.sum(family, labels))) / (now.time - old.time));
    } else show();
    [before, beforeIds] = [now, String(ids)];
    await new Promise((resolve) => setTimeout(resolve, old ? INTERVAL_MS : INTERVAL_MS / 4));
  }
}

/** @type {(value: number) => string} */
export const formatNumber = (value) => value.toLocaleString('en', { maximumFractionDigits: value < 10 ? 1 : 0 });

/** @type {(seconds: number, count: number) => string} */
export function mean(seconds, count) {
  if (count === 0) return '–';
  const micros = (1e6 * seconds) / count;
  return micros < 1000 ? `${formatNumber(micros)} µs` : `${formatNumber(micros / 1000)} ms`;
}

export const TRAFFIC_HEADINGS = ['Requests/s', '4xx/s', '5xx/s', 'Mean time'];

/** @type {(rate: Rate | undefined, labels: Record<string, string>) => string[]} */
export function traffic(rate, labels) {
  if (!rate) return TRAFFIC_HEADINGS.map(() => '–');
  const all = rate('requests_total', labels);
  const errors = ['4xx', '5xx'].map((status) => formatNumber(rate('requests_total', { ...labels, status })));
  return [formatNumber(all), ...errors, mean(rate('request_duration_seconds_sum', labels), all)];
}
