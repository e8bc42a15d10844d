//! Finds a tenant by a request's host name or path prefix.

use std::sync::Arc;

use foldhash::HashMap;

use super::Tenant;

/// The ids of all tenants, by their addresses.
#[derive(Default)]
pub(crate) struct AddressIndex {
    by_host: HashMap<Box<str>, Arc<str>>,
    by_prefix: HashMap<Box<str>, Arc<str>>,
    longest_prefix: usize,
}

impl AddressIndex {
    pub fn of<'a>(tenants: impl Iterator<Item = &'a Tenant>) -> Self {
        let mut index = Self::default();
        for tenant in tenants {
            let entry = |address: &String| (address.as_str().into(), tenant.id.clone());
            index.by_host.extend(tenant.addresses.hosts.iter().map(entry));
            index.by_prefix.extend(tenant.addresses.prefixes.iter().map(entry));
        }
        index.longest_prefix = index.by_prefix.keys().map(|it| it.len()).max().unwrap_or(0);
        index
    }

    pub fn has_hosts(&self) -> bool {
        !self.by_host.is_empty()
    }

    /// The longest prefix that is whole leading segments of the path, and its tenant. With `only_of`,
    /// only that tenant's prefixes count.
    pub fn by_prefix(&self, path: &str, only_of: Option<&str>) -> Option<(&str, &str)> {
        let ends_segment = |end: &usize| path.as_bytes().get(*end).is_none_or(|next| *next == b'/');
        let ends = (1..=path.len().min(self.longest_prefix)).rev().filter(ends_segment);
        ends.filter_map(|end| self.by_prefix.get_key_value(&path[..end]))
            .map(|(prefix, tenant)| (&**prefix, &**tenant))
            .find(|(_, tenant)| only_of.is_none_or(|only| only == *tenant))
    }

    /// The tenant that has a host name. `host` is as a client sent it: in any case, and perhaps with a
    /// port.
    pub fn by_host(&self, host: &str) -> Option<&str> {
        let find = |host: &str| {
            let without_port = host.rsplit_once(':').filter(|(_, port)| !port.ends_with(']'));
            let name = without_port.map_or(host, |(name, _)| name).trim_end_matches('.');
            self.by_host.get(host).or_else(|| self.by_host.get(name)).map(|tenant| &**tenant)
        };
        match host.bytes().any(|byte| byte.is_ascii_uppercase()) {
            true => find(&host.to_ascii_lowercase()),
            false => find(host),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn index() -> AddressIndex {
        let map = |pairs: [(&str, &str); 2]| -> HashMap<Box<str>, Arc<str>> {
            pairs.into_iter().map(|(address, tenant)| (address.into(), tenant.into())).collect()
        };
        AddressIndex {
            by_host: map([("wiki.example", "a"), ("wiki.example:8443", "b")]),
            by_prefix: map([("/lib", "a"), ("/lib/east", "b")]),
            longest_prefix: "/lib/east".len(),
        }
    }

    #[test]
    fn a_host_matches_in_any_case_and_its_exact_port_goes_first() {
        assert_eq!(index().by_host("Wiki.Example.:80"), Some("a"));
        assert_eq!(index().by_host("wiki.example:8443"), Some("b"));
        assert_eq!(index().by_host("my.wiki.example"), None);
    }

    #[test]
    fn the_longest_prefix_of_whole_segments_wins() {
        assert_eq!(index().by_prefix("/lib/east/x", None), Some(("/lib/east", "b")));
        assert_eq!(index().by_prefix("/lib/eastern", None), Some(("/lib", "a")));
        assert_eq!(index().by_prefix("/library/å", None), None);
    }

    #[test]
    fn on_a_tenants_host_only_its_own_prefixes_match() {
        assert_eq!(index().by_prefix("/lib/east/x", Some("a")), Some(("/lib", "a")));
    }
}
