//! Clients' addresses, and ranges of them.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Request;

/// An address or a CIDR range, IPv4 or IPv6, such as `192.0.2.0/24`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
#[schemars(inline)]
pub struct Range(IpNet);

impl TryFrom<String> for Range {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let range = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        range.map(Self).map_err(|_| format!("`{text}` is neither an address nor a CIDR range"))
    }
}

impl From<Range> for String {
    fn from(range: Range) -> Self {
        range.0.to_string()
    }
}

impl Range {
    /// Refuses a range that is almost surely not what was meant. Call it from
    /// [`Filter::check`](crate::Filter::check), which leaves a config that is already in use alone.
    pub fn check(&self) -> Result<(), String> {
        let (typed, network) = (self.0, self.0.trunc());
        if typed.addr().to_canonical() != typed.addr() {
            return Err(format!("`{typed}` would never match. Write an IPv4 range as IPv4"));
        }
        if typed != network {
            let address = typed.addr();
            return Err(format!(
                "`{typed}` has host bits set, and means all of {network}. Write that, or {address} for one address"
            ));
        }
        Ok(())
    }
}

/// Checks each of the ranges in a config's `field`.
pub fn check_ranges(field: &str, ranges: &[Range]) -> crate::Result<()> {
    let checked = ranges.iter().try_for_each(Range::check);
    checked.map_err(|cause| crate::Error::new(format!("{field}: {cause}")))
}

/// Whether any of the ranges holds the address.
pub fn is_in(ranges: &[Range], address: IpAddr) -> bool {
    ranges.iter().any(|range| range.0.contains(&address))
}

impl Request<'_> {
    /// The client's address: the peer's, or the one that trusted proxies give in `X-Forwarded-For`. The
    /// header is read from the right, and the first address that is not a trusted proxy's is the client's,
    /// since anything further left could be forged. Returns `None` if every address is a trusted proxy's,
    /// or if that entry cannot be parsed.
    pub fn client_address(&self, trusted_proxies: &[Range]) -> Option<IpAddr> {
        let (lines, peer) = (self.header_values("x-forwarded-for"), self.peer());
        let hops = lines.iter().flat_map(|line| line.split(',')).chain([&*peer]);
        let mut nearest_first = hops.rev().map(|hop| address(hop.trim()));
        nearest_first.find(|hop| hop.is_none_or(|address| !is_in(trusted_proxies, address)))?
    }
}

fn address(text: &str) -> Option<IpAddr> {
    let with_port = || text.parse::<SocketAddr>().ok().map(|socket| socket.ip());
    let in_brackets = || text.strip_prefix('[')?.strip_suffix(']')?.parse().ok().map(IpAddr::V6);
    let address = text.parse().ok().or_else(with_port).or_else(in_brackets);
    address.map(|address: IpAddr| address.to_canonical())
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_ipv6_address_may_have_brackets_with_or_without_a_port() {
        for text in ["2001:db8::1", "[2001:db8::1]", "[2001:db8::1]:80"] {
            assert_eq!(super::address(text), "2001:db8::1".parse().ok(), "{text}");
        }
        assert_eq!(super::address("[192.0.2.1]"), None);
    }

    #[test]
    fn a_range_with_host_bits_or_a_mapped_ipv4_address_is_refused() {
        let check = |text: &str| super::Range::try_from(text.to_owned()).unwrap().check();
        assert_eq!(["192.0.2.0/24", "192.0.2.1"].map(check), [Ok(()), Ok(())]);
        assert!(check("192.0.2.1/24").unwrap_err().contains("has host bits set"));
        assert!(check("::ffff:192.0.2.1").unwrap_err().contains("would never match"));
    }
}
