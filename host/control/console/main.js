// The console's router. It shows the page that the URL's fragment names.

import { ApiError, isSignedIn, signOut } from './api.js';
import { changesPage } from './changes.js';
import { consortiaPage } from './consortia.js';
import { fill, h, heading, mark } from './dom.js';
import { explainPage } from './explain.js';
import { settingsPage } from './filter-settings.js';
import { filtersPage } from './filters.js';
import { messageOf, reload } from './forms.js';
import { modulesPage } from './modules.js';
import { servicePage, servicesPage } from './services.js';
import { signInPage } from './sign-in.js';
import { tenantPage } from './tenant.js';
import { tenantsPage } from './tenants.js';

/** @type {Map<string, Page[]>} The pages, by the fragment's first segment and then by how many follow it. */
const PAGES = new Map([
  ['tenants', [tenantsPage, tenantPage, settingsPage]],
  ['services', [servicesPage, servicePage]],
  ['filters', [filtersPage]],
  ['modules', [modulesPage]],
  ['consortia', [consortiaPage]],
  ['explain', Array(5).fill(explainPage)],
  ['changes', [changesPage]],
]);

const main = /** @type {HTMLElement} */ (document.querySelector('main'));
const signOutButton = /** @type {HTMLElement} */ (document.querySelector('#sign-out'));
let navigation = new AbortController();

/** @type {(signal: AbortSignal, area: string, names: string[]) => Promise<Child>} */
async function render(signal, area, names) {
  try {
    const page = PAGES.get(area)?.[names.length];
    return page ? await page(signal, ...names.map(decodeURIComponent)) : heading('No such page');
  } catch (error) {
    const status = error instanceof ApiError ? error.status : 0;
    if (status === 401 || (!isSignedIn() && [400, 403].includes(status))) return signInPage();
    return [heading(status === 404 ? 'Not found' : 'That did not work'), h('p', {}, mark(false, messageOf(error)))];
  }
}

async function show() {
  navigation.abort();
  const { signal } = (navigation = new AbortController());
  const [area = 'tenants', ...names] = location.hash.split('/').slice(1);
  const content = await render(signal, area, names);
  if (signal.aborted) return;
  const title = fill(main, content).querySelector('h1');
  document.title = `${title?.textContent} · Oribi`;
  title?.focus();
  signOutButton.hidden = !isSignedIn();
  for (const tab of document.querySelectorAll('nav a')) {
    tab.ariaCurrent = tab.getAttribute('href') === `#/${area}` ? 'page' : null;
  }
}

signOutButton.addEventListener('click', () => {
  signOut();
  reload();
});
addEventListener('hashchange', show);
show();
