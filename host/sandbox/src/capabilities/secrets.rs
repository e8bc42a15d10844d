//! The secrets of a filter's own tenant.

use oribi_catalog::Grant;

use crate::{Error, bindings::imports::secrets::Host, state::HostState};

const MAX_NAME_BYTES: usize = 200;

/// Whether a tenant may ask for a secret of this name. The name becomes part of a key in which
/// underscores separate it from the tenant's id, so it may have underscores only within that id.
fn is_valid_name(name: &str, tenant: &str) -> bool {
    let is_word =
        |word: &str| !word.is_empty() && word.bytes().all(|it| it.is_ascii_alphanumeric());
    let words = name.strip_prefix(tenant).and_then(|rest| rest.strip_prefix('-')).unwrap_or(name);
    // The key of `b-login-application` in `a_b_a` is also that of `a_b-login-application` in `a_b`.
    let collides_with_other_tenant = |(at, _)| {
        format!("{}_{name}", &tenant[at + 1..]).starts_with(&format!("{}-", &tenant[..at]))
    };
    name.len() <= MAX_NAME_BYTES
        && words.split('-').all(is_word)
        && !tenant.match_indices('_').any(collides_with_other_tenant)
}

impl Host for HostState {
    async fn get(&mut self, name: String) -> Result<Option<String>, Error> {
        let owner = self.context.granted(&Grant::Secrets)?;
        if !is_valid_name(&name, &owner.tenant) {
            return Err(Error::invalid(format_args!(
                "a secret's name is up to {MAX_NAME_BYTES} letters and digits, with single hyphens between words"
            )));
        }
        let (secrets, tenant) = (owner.services.secrets.clone(), owner.tenant.clone());
        secrets.get(&tenant, &name).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_reaches_into_the_secrets_of_a_tenant_with_a_shorter_id() {
        assert!(!is_valid_name("b-login-application", "a_b_a"));
        assert!(
            is_valid_name("a_b_a-login-application", "a_b_a")
                && is_valid_name("mod-search", "a_b_a")
        );
    }

    #[test]
    fn no_name_reaches_into_the_secrets_of_a_tenant_with_a_longer_id() {
        assert!(is_valid_name("mod-search", "a") && is_valid_name("a_b-login-application", "a_b"));
        for name in ["b_mod-search", "a_b-login-application", "b--x", "../b", "", "-a"] {
            assert!(!is_valid_name(name, "a"), "{name}");
        }
    }
}
