//! The host names and path prefixes at which a tenant is found.

use oribi_input::addresses::check_host;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const MAX_ADDRESSES: usize = 100;
const MAX_ADDRESS_BYTES: usize = 260;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct TenantAddresses {
    /// Host names, such as `wiki.example.org`. A name without a port matches any port.
    #[serde(default)]
    pub hosts: Vec<String>,
    /// Path prefixes, such as `/ourlib`. The prefix is cut off before the request is routed.
    #[serde(default)]
    pub prefixes: Vec<String>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {cause}")]
pub struct InvalidAddress {
    field: String,
    cause: String,
}

impl TenantAddresses {
    pub fn is_empty(&self) -> bool {
        self.hosts.is_empty() && self.prefixes.is_empty()
    }

    /// Whether this is one of the hosts or prefixes. No text can be both, since only a prefix has a
    /// slash.
    pub fn has(&self, address: &String) -> bool {
        self.hosts.contains(address) || self.prefixes.contains(address)
    }

    /// Returns the addresses for which `keeps` is true.
    pub fn only(&self, keeps: impl Fn(&String) -> bool) -> Self {
        let kept = |list: &[String]| list.iter().filter(|it| keeps(it)).cloned().collect();
        Self { hosts: kept(&self.hosts), prefixes: kept(&self.prefixes) }
    }

    /// Checks every address. `owner` finds the other tenant that has an address, if there is one.
    pub fn validate<'a>(
        &self,
        owner: impl Fn(&String) -> Option<&'a str>,
    ) -> Result<(), InvalidAddress> {
        let check_host: fn(&str) -> _ = |host| check_host(host).map_err(|error| error.to_string());
        let lists =
            [("hosts", &self.hosts, check_host), ("prefixes", &self.prefixes, check_prefix)];
        for (field, list, check) in lists {
            if list.len() > MAX_ADDRESSES {
                let cause = format!("a tenant may have at most {MAX_ADDRESSES}");
                return Err(InvalidAddress { field: field.into(), cause });
            }
            for (index, address) in list.iter().enumerate() {
                let checked = match owner(address) {
                    _ if address.len() > MAX_ADDRESS_BYTES => {
                        Err(format!("is longer than the limit of {MAX_ADDRESS_BYTES} bytes"))
                    }
                    _ if list[..index].contains(address) => {
                        Err(format!("{address} is listed twice"))
                    }
                    Some(owner) => Err(format!("{address} belongs to the tenant {owner}")),
                    None => check(address),
                };
                checked.map_err(|cause| InvalidAddress {
                    field: format!("{field}[{index}]"),
                    cause,
                })?;
            }
        }
        Ok(())
    }
}

fn check_prefix(prefix: &str) -> Result<(), String> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte);
    let is_segment = |text: &str| !matches!(text, "" | "." | "..") && text.bytes().all(is_plain);
    match prefix.strip_prefix('/').filter(|rest| rest.split('/').all(is_segment)) {
        Some(rest) if rest.split('/').next() == Some("_") => {
            Err("the paths under /_/ belong to the gateway".into())
        }
        Some(_) => Ok(()),
        None => Err(format!(
            "{prefix:?} must be a path such as /ourlib, of letters, digits and -._~, with no / at its end"
        )),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn each_fault_is_told_with_its_field() {
        for (json, expected) in [
            (json!({ "hosts": ["a.org", "B.org"] }), "hosts[1]: \"B.org\" would never match"),
            (json!({ "hosts": ["a.org", "a.org"] }), "hosts[1]: a.org is listed twice"),
            (json!({ "hosts": vec!["a"; 101] }), "hosts: a tenant may have at most 100"),
            (json!({ "prefixes": ["/taken"] }), "prefixes[0]: /taken belongs to the tenant other"),
            (json!({ "prefixes": ["/_/a"] }), "prefixes[0]: the paths under /_/"),
            (json!({ "prefixes": ["a"] }), "prefixes[0]: \"a\" must be a path"),
            (json!({ "prefixes": ["/a/"] }), "prefixes[0]: \"/a/\" must be a path"),
            (json!({ "prefixes": ["/a/.."] }), "prefixes[0]: \"/a/..\" must be a path"),
        ] {
            let addresses: TenantAddresses = serde_json::from_value(json).unwrap();
            let error = addresses.validate(|it| (it == "/taken").then_some("other")).unwrap_err();
            assert!(error.to_string().starts_with(expected), "{error}");
        }
    }
}
