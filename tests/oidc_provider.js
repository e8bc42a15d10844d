// A real OpenID provider on loopback. Arguments: its port, and where the client `viewer` returns
// to. The client `sorter` gets JWT access tokens for whichever resource it asks for.

import { generateKeyPairSync } from 'node:crypto';
import { createServer } from 'node:http';
import { argv } from 'node:process';
import Provider from 'oidc-provider';

const [port, callback] = argv.slice(2);
const issuer = `http://127.0.0.1:${port}`;
const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });

const provider = new Provider(issuer, {
  jwks: { keys: [privateKey.export({ format: 'jwk' })] },
  clients: [
    { client_id: 'sorter', client_secret: 'secret', grant_types: ['client_credentials'], redirect_uris: [], response_types: [] },
    { client_id: 'viewer', client_secret: 'a secret/with+signs', redirect_uris: [callback] },
  ],
  // Any password passes, and a user's one group is their name.
  findAccount: (_context, id) => ({ accountId: id, claims: () => ({ sub: id, groups: [id] }) }),
  claims: { groups: ['groups'] },
  conformIdTokenClaims: false,
  pkce: { required: () => true },
  features: {
    clientCredentials: { enabled: true },
    resourceIndicators: {
      getResourceServerInfo: (_context, audience) => ({ audience, scope: 'reader as-joe', accessTokenFormat: 'jwt' }),
    },
  },
  // Shaped as Keycloak's are.
  extraTokenClaims: (_context, token) => ({
    typ: 'Bearer',
    realm_access: { roles: [token.scope] },
    ...(token.scope === 'as-joe' && { user_id: 'joe-id', preferred_username: 'joe' }),
  }),
  ttl: { ClientCredentials: 300 },
});
createServer(provider.callback()).listen(port, '127.0.0.1');
