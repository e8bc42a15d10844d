"""Reads and makes mod-authtoken's tokens with an independent JOSE library.

Arguments: the signing key, then `open TOKEN`, `sign CLAIMS` or `seal CLAIMS`.
"""

import sys

from jwcrypto import jwe, jwk, jws
from jwcrypto.common import base64url_encode

secret, action, text = sys.argv[1:]
key = jwk.JWK(kty="oct", k=base64url_encode(secret.encode()[:32].ljust(32, b"\0")))

if action == "open":
    token = jws.JWS() if text.count(".") == 2 else jwe.JWE()
    token.deserialize(text, key)
    print(token.payload.decode())
elif action == "sign":
    token = jws.JWS(text)
    token.add_signature(key, protected='{"alg":"HS256"}')
    print(token.serialize(compact=True))
else:
    header = '{"alg":"dir","enc":"A256GCM"}'
    print(jwe.JWE(text, header, recipient=key).serialize(compact=True))
