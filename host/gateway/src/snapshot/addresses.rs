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
