// The sign-in page, which takes the password of a user of supertenant, or a token.

import { logIn, useToken } from './api.js';
import { h, heading, section } from './dom.js';
import { field, form, reload, submit } from './forms.js';

/** @returns {Child} */
export function signInPage() {
  const user = h('input', { required: true, autocomplete: 'username' });
  const password = h('input', { required: true, type: 'password', autocomplete: 'current-password' });
  const token = h('input', { required: true, type: 'password', autocomplete: 'off' });
  const asUser = () => logIn(user.value, password.value).then(reload);
  const withToken = () => useToken(token.value.trim()).then(reload);
  return h(
    'div',
    { class: 'narrow' },
    heading('Sign in', 'The admin API of this gateway is closed. You stay signed in until you leave the console or close this tab.'),
    section('As a user of supertenant', form(asUser, field('User name', user), field('Password', password), submit('Sign in'))),
    section('With a token', form(withToken, field('Token', token), submit('Use the token'))),
  );
}
