//! Gives an identity to requests that bring no token, by the range that their address is in.

use std::net::IpAddr;

use ipnet::IpNet;
use oribi_sdk::prelude::*;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
struct Addresses {
    /// The first that holds the client's address wins.
    rules: Vec<Rule>,
    /// The proxies whose `X-Forwarded-For` is believed.
    #[schemars(with = "Vec<String>")]
    trusted_proxies: Vec<Range>,
    /// The web origins whose pages may use the address of the browser that shows them.
    origins: Vec<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Rule {
    /// The caller's name, in logs and tokens.
    name: String,
    /// Addresses and CIDR ranges, IPv4 or IPv6.
    #[schemars(with = "Vec<String>")]
    ranges: Vec<Range>,
    permissions: Vec<String>,
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Range(IpNet);

impl TryFrom<String> for Range {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let range = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        range.map(Self).map_err(|_| format!("`{text}` is neither an address nor a CIDR range"))
    }
}

fn is_in(ranges: &[Range], address: IpAddr) -> bool {
    ranges.iter().any(|range| range.0.contains(&address))
}

fn address(text: &str) -> Option<IpAddr> {
    let with_port = || text.parse::<std::net::SocketAddr>().ok().map(|socket| socket.ip());
    text.parse().ok().or_else(with_port).map(|address: IpAddr| address.to_canonical())
}

impl Filter for Addresses {
    fn manifest() -> Manifest {
        // Last, so that a credential counts before the place that it comes from.
        manifest!().name("Access by IP address").level("30")
    }
}

impl Addresses {
    /// Each trusted proxy vouches for the address before it. Anything further left is hearsay.
    fn client(&self, request: &Request) -> Option<IpAddr> {
        let lines = request.headers().into_iter().filter(|header| header.name == "x-forwarded-for");
        let lines: Vec<_> =
            lines.map(|header| String::from_utf8_lossy(&header.value).into_owned()).collect();
        let peer = request.peer();
        let hops = lines.iter().flat_map(|line| line.split(',')).chain([&*peer]);
        let mut nearest_first = hops.rev().map(|hop| address(hop.trim()));
        nearest_first
            .find(|hop| hop.is_none_or(|address| !is_in(&self.trusted_proxies, address)))?
    }
}

impl Authenticate for Addresses {
    fn authenticate(&self, request: &Request) -> Result<Authentication> {
        // A bad token must get its 401, so that the client renews it.
        // And any page that a browser in the range shows could otherwise act from its address.
        let is_foreign_page =
            request.header("origin").is_some_and(|origin| !self.origins.contains(&origin));
        if request.token()?.is_some() || is_foreign_page {
            return Ok(Authentication::NotMine);
        }
        let rule = self
            .client(request)
            .and_then(|client| self.rules.iter().find(|rule| is_in(&rule.ranges, client)));
        let caller =
            rule.map(|rule| Identity::external(request, &rule.name, rule.permissions.clone()));
        Ok(caller.map_or(Authentication::NotMine, Authentication::Caller))
    }
}

export!(Addresses: authenticate);
