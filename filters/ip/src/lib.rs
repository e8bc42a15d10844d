//! Gives an identity to requests that bring no token, by the range that their address is in.

use oribi_sdk::{
    network::{Range, check_ranges, is_in},
    prelude::*,
};

/// The attribute of a caller who has shown no credential. `oribi-api-key` issues no key to those.
const BY_ADDRESS: &str = "oribi-ip.by-address";

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
struct Addresses {
    /// The first that holds the client's address wins.
    rules: Vec<Rule>,
    /// The proxies whose `X-Forwarded-For` is believed.
    trusted_proxies: Vec<Range>,
    /// The web origins whose pages may use the address of the browser that shows them.
    #[schemars(extend("items" = { "type": "string", "x-oribi-format": "origin" }))]
    origins: Vec<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Rule {
    /// The caller's name, in logs and tokens.
    name: String,
    /// Addresses and CIDR ranges, IPv4 or IPv6.
    ranges: Vec<Range>,
    permissions: Vec<String>,
}

impl Filter for Addresses {
    fn manifest() -> Manifest {
        // Last, so that a credential counts before the place that it comes from.
        manifest!().name("Access by IP address").level("30")
    }

    fn check(&self) -> Result<()> {
        for (index, rule) in self.rules.iter().enumerate() {
            check_ranges(&format!("rules[{index}].ranges"), &rule.ranges)?;
        }
        check_ranges("trustedProxies", &self.trusted_proxies)
    }
}

impl Authenticate for Addresses {
    fn authenticate(&self, request: &Request) -> Result<Authentication> {
        // A bad token must get its 401, so that the client renews it.
        // And any page that a browser in the range shows could otherwise act from its address.
        let is_untrusted_origin =
            request.header("origin").is_some_and(|origin| !self.origins.contains(&origin));
        if request.token()?.is_some() || is_untrusted_origin {
            return Ok(Authentication::NotMine);
        }
        let rule = request
            .client_address(&self.trusted_proxies)
            .and_then(|client| self.rules.iter().find(|rule| is_in(&rule.ranges, client)));
        let caller = rule.map(|rule| Identity {
            attributes: vec![(BY_ADDRESS.into(), String::new())],
            ..Identity::external(request, &rule.name, rule.permissions.clone())
        });
        Ok(caller.map_or(Authentication::NotMine, Authentication::Caller))
    }
}

export!(Addresses: authenticate);
