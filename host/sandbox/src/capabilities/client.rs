//! Identifies the client of a request by address or by key, for filters that rate-limit or group
//! clients.

use std::{
    io::Write,
    net::{IpAddr, SocketAddr},
};

use aws_lc_rs::digest::{SHA256, digest};
use oribi_catalog::Hook;
use oribi_http::forwarded::FORWARDED_FOR;

use crate::{CallerKind, bindings::imports::types::KeySource, state::HostState};

/// The client's address. `X-Forwarded-For` is read from the right for as long as each address belongs
/// to a trusted proxy. The result is the first untrusted address, or else the last one that parses.
pub(super) fn address(state: &HostState) -> IpAddr {
    let is_trusted =
        |address| state.context.trusted_proxies().iter().any(|it| it.contains(&address));
    let mut client = state.exchange.peer.to_canonical();
    if !is_trusted(client) {
        return client;
    }
    let lines = state.exchange.headers.get_all(FORWARDED_FOR).into_iter().rev();
    let hops = lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b','));
    for hop in hops.map_while(|hop| parse(str::from_utf8(hop).ok()?.trim())) {
        client = hop.to_canonical();
        if !is_trusted(client) {
            break;
        }
    }
    client
}

fn parse(hop: &str) -> Option<IpAddr> {
    let with_port = || hop.parse::<SocketAddr>().ok().map(|socket| socket.ip());
    hop.trim_matches(['[', ']']).parse().ok().or_else(with_port)
}

/// The first 8 bytes of the SHA-256 of the three arguments, joined by spaces.
fn hash_of(kind: &str, tenant: &str, value: &[u8]) -> Option<u64> {
    let parts = [kind.as_bytes(), b" ", tenant.as_bytes(), b" ", value];
    // An incremental hash would allocate on every request, so the usual input is joined on the stack.
    let mut buffer = [0; 192];
    let hash = match buffer.get_mut(..parts.iter().map(|part| part.len()).sum::<usize>()) {
        Some(joined) => {
            let mut rest = &mut *joined;
            parts.iter().try_for_each(|part| rest.write_all(part)).ok()?;
            digest(&SHA256, joined)
        }
        None => digest(&SHA256, &parts.concat()),
    };
    hash.as_ref().first_chunk().copied().map(u64::from_be_bytes)
}

/// A hash that identifies the client by the chosen source, or by address if the request lacks that
/// source. Requests that filters or the host make have no key.
pub(super) fn key(state: &HostState, by: KeySource) -> Option<u64> {
    let exchange = &state.exchange;
    let caller = exchange.caller.as_deref().filter(|caller| caller.kind != CallerKind::Anonymous);
    if caller.is_some_and(|it| matches!(it.kind, CallerKind::Service | CallerKind::System)) {
        return None;
    }
    let tenant = &*exchange.tenant;
    match (by, caller) {
        (KeySource::Tenant, _) => return hash_of("tenant", tenant, &[]),
        (KeySource::User, Some(caller)) => {
            return hash_of(
                "user",
                caller.home_tenant().unwrap_or(tenant),
                caller.subject.as_bytes(),
            );
        }
        // An HTTP auth filter sets no caller. By the time that these hooks run, the header holds only a
        // user id that auth has verified.
        (KeySource::User, None) if matches!(state.call.hook, Some(Hook::Pre | Hook::Serve)) => {
            if let Some(id) = exchange.headers.get("x-okapi-user-id") {
                return hash_of("user id", tenant, id.as_bytes());
            }
        }
        (KeySource::Header(name), _) => {
            if let Some(value) = state.header_access().first(&exchange.headers, &name) {
                return hash_of("header", tenant, &value);
            }
        }
        _ => {}
    }
    match address(state) {
        IpAddr::V4(address) => hash_of("address", tenant, &address.octets()),
        // One machine can use every address of its /64 network, so only that prefix counts.
        IpAddr::V6(address) => hash_of("address", tenant, &address.octets()[..8]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Filters persist these keys. The expected values are from Python's `hashlib`.
    #[test]
    fn a_key_is_the_start_of_a_sha_256_for_short_and_long_values() {
        assert_eq!(hash_of("user", "lib", b"ada"), Some(0x4d53_dbf4_f711_75c3));
        assert_eq!(hash_of("user", "lib", &[b'x'; 300]), Some(0x925b_052f_c35a_8ff7));
    }

    #[test]
    fn a_forwarded_address_may_have_brackets_or_a_port() {
        for (hop, address) in [("192.0.2.1:80", "192.0.2.1"), ("[::1]", "::1"), ("[::1]:80", "::1")]
        {
            assert_eq!(parse(hop).unwrap().to_string(), address);
        }
        assert_eq!(parse("unknown"), None);
    }
}
