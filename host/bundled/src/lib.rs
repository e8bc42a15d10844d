//! The filters that ship inside the binary. They are checked in as components, so that building
//! Oribi needs no Wasm toolchain; `scripts/build-filters --bundle` refreshes them.

/// `oribi-api-key`: API keys.
pub const API_KEY: &[u8] = include_bytes!(concat!(env!("COMPONENTS"), "/oribi-api-key.wasm"));
/// `oribi-auth`: FOLIO's tokens and permissions.
pub const AUTH: &[u8] = include_bytes!(concat!(env!("COMPONENTS"), "/oribi-auth.wasm"));
/// `oribi-iiif`: IIIF Auth in front of an image server.
pub const IIIF: &[u8] = include_bytes!(concat!(env!("COMPONENTS"), "/oribi-iiif.wasm"));
/// `oribi-ip`: an identity by IP address.
pub const IP: &[u8] = include_bytes!(concat!(env!("COMPONENTS"), "/oribi-ip.wasm"));
/// `oribi-keycloak`: the tokens and decisions of FOLIO's Eureka platform.
pub const KEYCLOAK: &[u8] = include_bytes!(concat!(env!("COMPONENTS"), "/oribi-keycloak.wasm"));
/// `oribi-log`: one JSON line for each request.
pub const LOG: &[u8] = include_bytes!(concat!(env!("COMPONENTS"), "/oribi-log.wasm"));
/// `oribi-oidc`: an OpenID provider's bearer tokens.
pub const OIDC: &[u8] = include_bytes!(concat!(env!("COMPONENTS"), "/oribi-oidc.wasm"));
/// `oribi-rate-limit`: so many requests in a window of time.
pub const RATE_LIMIT: &[u8] = include_bytes!(concat!(env!("COMPONENTS"), "/oribi-rate-limit.wasm"));
/// `oribi-rewrite`: text replaced in bodies, and headers set.
pub const REWRITE: &[u8] = include_bytes!(concat!(env!("COMPONENTS"), "/oribi-rewrite.wasm"));
/// `oribi-split`: a share of the callers for a group of instances.
pub const SPLIT: &[u8] = include_bytes!(concat!(env!("COMPONENTS"), "/oribi-split.wasm"));
/// `oribi-sso`: a browser's login at an OpenID provider.
pub const SSO: &[u8] = include_bytes!(concat!(env!("COMPONENTS"), "/oribi-sso.wasm"));
/// `oribi-tenant`: the tenant from the host or a path prefix.
pub const TENANT: &[u8] = include_bytes!(concat!(env!("COMPONENTS"), "/oribi-tenant.wasm"));

pub const ALL: [&[u8]; 12] =
    [API_KEY, AUTH, IIIF, IP, KEYCLOAK, LOG, OIDC, RATE_LIMIT, REWRITE, SPLIT, SSO, TENANT];

#[cfg(test)]
mod tests {
    use std::{fs, path::Path};

    use sha2::{Digest, Sha256};

    #[test]
    fn the_components_were_built_from_the_current_sources() {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
        let recorded = include_str!("../components/sources.sha256");
        assert!(recorded.contains("filters/auth/src/lib.rs"));
        for (digest, file) in recorded.lines().map(|line| line.split_once("  ").unwrap()) {
            let current =
                hex::encode(Sha256::digest(fs::read(root.join(file)).unwrap_or_default()));
            assert_eq!(current, digest, "{file} has changed: run scripts/build-filters --bundle");
        }
    }
}
