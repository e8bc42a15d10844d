//! The filters that ship inside the binary. They are checked in as components, so that building
//! Oribi needs no Wasm toolchain; `scripts/build-filters --bundle` refreshes them, and
//! `scripts/build-filters --verify` rebuilds and compares them.

/// `oribi-api-key`: API keys.
pub const API_KEY: &[u8] = include_bytes!("../components/oribi-api-key.wasm");
/// `oribi-auth`: FOLIO's tokens and permissions.
pub const AUTH: &[u8] = include_bytes!("../components/oribi-auth.wasm");
/// `oribi-iiif`: IIIF Auth in front of an image server.
pub const IIIF: &[u8] = include_bytes!("../components/oribi-iiif.wasm");
/// `oribi-ip`: an identity by IP address.
pub const IP: &[u8] = include_bytes!("../components/oribi-ip.wasm");
/// `oribi-keycloak`: the tokens and decisions of FOLIO's Eureka platform.
pub const KEYCLOAK: &[u8] = include_bytes!("../components/oribi-keycloak.wasm");
/// `oribi-log`: one JSON line for each request.
pub const LOG: &[u8] = include_bytes!("../components/oribi-log.wasm");
/// `oribi-oidc`: an OpenID provider's bearer tokens.
pub const OIDC: &[u8] = include_bytes!("../components/oribi-oidc.wasm");
/// `oribi-rate-limit`: so many requests in a window of time.
pub const RATE_LIMIT: &[u8] = include_bytes!("../components/oribi-rate-limit.wasm");
/// `oribi-rewrite`: text replaced in bodies, and headers set.
pub const REWRITE: &[u8] = include_bytes!("../components/oribi-rewrite.wasm");
/// `oribi-split`: a share of the callers for a group of instances.
pub const SPLIT: &[u8] = include_bytes!("../components/oribi-split.wasm");
/// `oribi-sso`: a browser's login at an OpenID provider.
pub const SSO: &[u8] = include_bytes!("../components/oribi-sso.wasm");
/// `oribi-tenant`: the tenant from the host or a path prefix.
pub const TENANT: &[u8] = include_bytes!("../components/oribi-tenant.wasm");

pub const ALL: [&[u8]; 12] =
    [API_KEY, AUTH, IIIF, IP, KEYCLOAK, LOG, OIDC, RATE_LIMIT, REWRITE, SPLIT, SSO, TENANT];

const CHECKSUMS: &str = include_str!("../components/sources.sha256");

/// Each component with its digest, as that was recorded when it was built. A gateway that has the
/// compiled code of that digest need not read the component, which then takes none of its memory.
pub fn with_digests() -> impl Iterator<Item = (&'static [u8], String)> {
    let of_components = CHECKSUMS.lines().filter(|line| line.ends_with(".wasm"));
    let hashes = of_components.filter_map(|line| Some(line.split_once(' ')?.0));
    ALL.into_iter().zip(hashes.map(|hash| format!("sha256:{hash}")))
}

#[cfg(test)]
mod tests {
    use std::{fs, path::Path};

    use aws_lc_rs::digest::{SHA256, digest};

    const ADVICE: &str = "run scripts/build-filters --bundle";

    fn read(file: &str) -> Vec<u8> {
        fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(file)).unwrap_or_default()
    }

    #[test]
    fn the_components_and_their_sources_are_as_they_were_when_they_were_built() {
        let recorded = super::CHECKSUMS;
        assert!(recorded.contains("filters/auth/src/lib.rs"));
        assert_eq!(recorded.matches(".wasm\n").count(), super::ALL.len());
        for (hash, file) in recorded.lines().map(|line| line.split_once("  ").unwrap()) {
            assert_eq!(
                hex::encode(digest(&SHA256, &read(file))),
                hash,
                "{file} has changed: {ADVICE}"
            );
        }
    }

    #[test]
    fn each_component_is_paired_with_its_own_digest() {
        let hashed = super::ALL.map(|it| format!("sha256:{}", hex::encode(digest(&SHA256, it))));
        assert_eq!(Vec::from_iter(super::with_digests().map(|(_, digest)| digest)), hashed);
    }

    #[test]
    fn the_lock_file_still_has_the_crates_that_they_were_built_from() {
        let (recorded, lock) = (include_str!("../components/dependencies.txt"), read("Cargo.lock"));
        let lock = String::from_utf8(lock).unwrap();
        assert!(recorded.contains("wit-bindgen "));
        for (package, checksum) in recorded.lines().map(|line| line.rsplit_once(' ').unwrap()) {
            assert!(lock.contains(checksum), "Cargo.lock no longer has {package}: {ADVICE}");
        }
    }

    #[test]
    fn they_were_built_by_the_pinned_compiler() {
        let version = include_str!("../components/compiler.txt").split(' ').nth(1).unwrap();
        let pinned = String::from_utf8(read("rust-toolchain.toml")).unwrap();
        assert!(
            pinned.contains(&format!("channel = \"{version}\"")),
            "they were built by {version}"
        );
    }
}
