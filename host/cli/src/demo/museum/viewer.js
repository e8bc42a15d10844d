// The smallest client of IIIF Auth 2.0: probe, open the access service, get a token, probe again.

/** @typedef {{ id: string, type: string, service: Service[] }} Service */

/** @param {string} url @param {string} [token] */
async function read(url, token) {
  const response = await fetch(url, { headers: token ? { Authorization: `Bearer ${token}` } : {} });
  return response.json();
}

/** @param {Service} service @returns {Promise<string | undefined>} */
function askForToken(service) {
  const frame = Object.assign(document.createElement('iframe'), { hidden: true });
  frame.src = `${service.id}?messageId=demo&origin=${location.origin}`;
  document.body.append(frame);
  return new Promise((resolve) => {
    addEventListener('message', function take(event) {
      if (event.source !== frame.contentWindow) return;
      removeEventListener('message', take);
      frame.remove();
      resolve(event.data.accessToken);
    });
  });
}

/** @param {Service} service @param {() => void} whenClosed */
function openTab(service, whenClosed) {
  const tab = open(`${service.id}?origin=${location.origin}`);
  const watch = setInterval(() => {
    if (tab && !tab.closed) return;
    clearInterval(watch);
    whenClosed();
  }, 200);
}

/** @param {HTMLElement} figure */
async function show(figure) {
  const [frame, caption] = figure.children;
  /** @type {Partial<Service>} */
  const info = await read(`/iiif/museum/1/${figure.dataset.asset}/info.json`);
  const image = Object.assign(new Image(), { alt: caption.firstChild?.textContent });
  const probe = info.service?.[0];
  if (probe) {
    const [access] = probe.service;
    const [tokens, logout] = access.service;
    const result = await read(probe.id, await askForToken(tokens));
    const isIn = result.status === 200;
    const button = Object.assign(document.createElement('button'), { textContent: isIn ? 'Log out' : 'Log in' });
    button.onclick = () => openTab(isIn ? logout : access, () => show(figure));
    caption.querySelector('button')?.remove();
    caption.append(button);
    if (!isIn) return frame.replaceChildren(result.heading.en[0]);
  }
  image.src = `${info.id}/full/max/0/default.png`;
  frame.replaceChildren(image);
}

document.querySelectorAll('figure').forEach(show);
