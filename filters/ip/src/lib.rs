//! Gives an identity to requests that bring no token, by the range that their address is in.

use oribi_sdk::{
    network::{Range, check_ranges, is_in},
    prelude::*,
};

/// This attribute marks a caller who has shown no credential. `oribi-api-key` issues no key to such a
/// caller.
const BY_ADDRESS: &str = "oribi-ip.by-address";

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
struct Addresses {
    /// The first rule whose ranges hold the client's address wins.
    rules: Vec<Rule>,
    /// The proxies whose `X-Forwarded-For` is trusted.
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
    /// The permissions that the caller gets.
    permissions: Vec<String>,
}

impl Filter for Addresses {
    fn manifest() -> Manifest {
        // This filter runs late, so that a credential takes precedence over the address.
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
        // A request with a token is left alone: a bad token must get its 401, so that the client renews it.
        // So is one from an unlisted origin, or any page open in a browser within the range could use its
        // access.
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
