//! Finds the tenant of a request. On `supertenant` it names one, from the host or a path prefix.
//! On a member of a consortium it proposes another, by rules.

mod rule;

use std::collections::BTreeMap;

use oribi_sdk::{paths, prelude::*};

use crate::rule::Rule;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct Tenants {
    /// Tenants by host name, in lower case. A name without a port matches any port.
    #[schemars(extend("propertyNames" = { "x-oribi-format": "host" }))]
    hosts: BTreeMap<String, String>,
    /// Tenants by path prefix, such as `/ourlib`. The longest wins, also over a host, and is
    /// removed before routing.
    prefixes: BTreeMap<String, String>,
    /// Requests to move to another tenant of the consortium. The first rule that matches wins.
    switch: Vec<Rule>,
}

impl Filter for Tenants {
    fn manifest() -> Manifest {
        manifest!().name("Tenant resolution")
    }

    fn check(&self) -> Result<()> {
        for (index, rule) in self.switch.iter().enumerate() {
            rule.check().map_err(|cause| Error::new(format!("switch[{index}].{cause}")))?;
        }
        let targets = self.hosts.values().chain(self.prefixes.values());
        if let Some(id) = targets
            .chain(self.switch.iter().map(|rule| &rule.to))
            .find(|id| id.is_empty() || id.contains(char::is_whitespace))
        {
            return Err(Error::new(format!("{id:?} is no tenant's id")));
        }
        let is_bad = |prefix: &&String| {
            !prefix.starts_with('/')
                || prefix.ends_with('/')
                || prefix.split('/').nth(1) == Some("_")
                || !paths::is_path(prefix)
                || prefix.contains('*')
        };
        match self.prefixes.keys().find(is_bad) {
            Some(prefix) => Err(Error::new(format!(
                "prefixes: `{prefix}` must start with /, not end with /, not be under /_, and have no *, ?, space or other character that a URL encodes"
            ))),
            None => Ok(()),
        }
    }
}

impl Tenants {
    fn by_prefix(&self, request: &Request) -> Option<NamedTenant> {
        let path = &*(!self.prefixes.is_empty()).then(|| request.path())?;
        let ancestors = path.rmatch_indices('/').map(|(slash, _)| &path[..slash]);
        let (prefix, tenant) = [path]
            .into_iter()
            .chain(ancestors)
            .find_map(|prefix| self.prefixes.get_key_value(prefix))?;
        Some(NamedTenant { tenant: tenant.clone(), strip_prefix: Some(prefix.clone()) })
    }

    fn by_host(&self, request: &Request) -> Option<NamedTenant> {
        let mut authority = request.header("host")?;
        authority.make_ascii_lowercase();
        let tenant = self.hosts.get(&authority).or_else(|| {
            let split = authority.rsplit_once(':').filter(|(_, port)| !port.ends_with(']'));
            self.hosts.get(split.map_or(&*authority, |(name, _)| name).trim_end_matches('.'))
        })?;
        Some(NamedTenant { tenant: tenant.clone(), strip_prefix: None })
    }
}

impl Identify for Tenants {
    fn identify(&self, request: &Request) -> Result<Identification> {
        let named = self.by_prefix(request).or_else(|| self.by_host(request));
        Ok(named.map_or(Identification::NotMine, Identification::Tenant))
    }
}

impl Switch for Tenants {
    fn switch(&self, request: &Request) -> Result<Switching> {
        let rule = self.switch.iter().find(|rule| rule.matches(request));
        Ok(rule.map_or(Switching::Stay, |rule| Switching::Propose(rule.to.clone())))
    }
}

export!(Tenants: identify, switch);

#[cfg(test)]
mod tests {
    use oribi_sdk::testing::{Exchange, Host};

    use super::*;

    fn tenant_of(host_header: &str, path: &str) -> Option<String> {
        let config = json!({ "hosts": { "a.example": "by_host" }, "prefixes": { "/lib": "short", "/lib/law": "long" } });
        let mut exchange = Exchange::get(path).with_header("host", host_header);
        match Host::<Tenants>::new(config).unwrap().identify(&mut exchange).unwrap() {
            Identification::Tenant(named) => Some(named.tenant),
            _ => None,
        }
    }

    #[test]
    fn the_longest_prefix_of_whole_segments_wins_over_the_host() {
        let tenants = ["/lib/law/a", "/lib/lawn", "/library"]
            .map(|path| tenant_of("a.example", path).unwrap());
        assert_eq!(tenants, ["long", "short", "by_host"]);
    }

    #[test]
    fn a_host_matches_in_any_case_and_on_any_port() {
        assert_eq!(tenant_of("A.example.:8443", "/").unwrap(), "by_host");
        assert_eq!(tenant_of("b.a.example", "/"), None);
    }
}
