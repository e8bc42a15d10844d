// A page on the unmodified react-iiif-vault. The query's `info` is the URL of an info.json.

import { createElement as element } from 'react';
import { createRoot } from 'react-dom/client';
import { Auth, AuthProvider, useAuthActions } from 'react-iiif-vault';

const info = await (await fetch(new URLSearchParams(location.search).get('info'))).json();

function Buttons() {
  const { login, logout } = useAuthActions();
  return [
    element('button', { key: 'in', onClick: login }, 'Log in'),
    element('button', { key: 'out', onClick: logout }, 'Log out'),
  ];
}

const Denied = ({ heading }) => element('p', null, heading.en[0]);
const image = (service) => element('img', { src: `${service.id}/full/max/0/default.jpg` });
const guarded = element(Auth, { resource: info, errorComponent: Denied }, image);
createRoot(document.getElementById('root')).render(element(AuthProvider, null, element(Buttons), guarded));
