// A real OpenID provider on loopback. It prints its issuer, and gives JWT access tokens to the
// client `sorter` for whichever resource is asked for.

import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import Provider from 'oidc-provider';

const server = createServer().listen(0, '127.0.0.1');
await once(server, 'listening');
const issuer = `http://127.0.0.1:${server.address().port}`;
const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });

const provider = new Provider(issuer, {
  jwks: { keys: [privateKey.export({ format: 'jwk' })] },
  clients: [
    { client_id: 'sorter', client_secret: 'secret', grant_types: ['client_credentials'], redirect_uris: [], response_types: [] },
  ],
  features: {
    devInteractions: { enabled: false },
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
server.on('request', provider.callback());
console.log(`issuer ${issuer}`);
