//! What auth has decided about a request, and what it gives the request's backends.

use http::HeaderValue;
use oribi_catalog::{Hook, ModuleId};
use oribi_http::Reply;
use oribi_sandbox::{Approval, Exchange, Failure};

use super::Protocol;
use crate::snapshot::Binding;

/// An auth filter's name for every module that has no token of its own.
const OTHER_MODULES: &str = "_";

#[derive(Default)]
pub(crate) struct AuthResult {
    /// A Wasm filter, a switch filter or the host has refused. The exchange holds the response.
    pub is_refused: bool,
    pub is_granted: bool,
    /// An HTTP auth filter has seen the token, and granted.
    pub is_granted_over_http: bool,
    pub user_id: Option<HeaderValue>,
    /// The names that every authorizer so far reported as held.
    pub held: Option<Vec<String>>,
    /// What the latest HTTP auth filter wrote in place of a list of names, to be passed on as it is.
    pub unparsed_permissions: Option<HeaderValue>,
    pub default_token: Option<HeaderValue>,
    module_tokens: Vec<(String, HeaderValue)>,
}

impl AuthResult {
    pub fn refuse(&mut self, exchange: &mut Exchange, refusal: Reply) {
        exchange.response = refusal;
        self.is_refused = true;
    }

    /// A bundled filter's refusal is the gateway's own, and gets the wording of the request's
    /// protocol. Any other filter's is sent as it is.
    pub fn refuse_by(
        &mut self,
        filter: &Binding,
        protocol: &dyn Protocol,
        exchange: &mut Exchange,
        mut refusal: Reply,
    ) {
        if filter.id.is_bundled() {
            refusal = protocol.reword_auth_refusal(exchange, refusal);
        }
        self.refuse(exchange, refusal);
    }

    /// The token to send to a module: its own, else the default one, else the caller's. An empty token
    /// means that none is sent.
    pub fn token_for<'a>(
        &'a self,
        module: &ModuleId,
        callers: Option<&'a HeaderValue>,
    ) -> Option<&'a HeaderValue> {
        let own = self.module_tokens.iter().rfind(|(id, _)| id == module.as_str());
        let token = own.map(|(_, token)| token).or(self.default_token.as_ref()).or(callers);
        token.filter(|token| !token.is_empty())
    }

    pub fn minted_tokens(&self) -> impl Iterator<Item = &HeaderValue> {
        self.module_tokens.iter().map(|(_, token)| token).chain(&self.default_token)
    }

    pub fn add_approval(&mut self, binding: &Binding, approval: Approval) -> Result<(), Failure> {
        let default = approval.token.map(|token| (OTHER_MODULES.into(), token));
        self.add_tokens(approval.module_tokens.into_iter().chain(default)).ok_or_else(|| {
            binding.invalid_decision(Hook::Authorize, "a token holds a control character")
        })?;
        self.add_held(approval.permissions);
        Ok(())
    }

    /// Adds tokens by module id. Returns `None` if one is not a valid header value.
    pub fn add_tokens(&mut self, tokens: impl IntoIterator<Item = (String, String)>) -> Option<()> {
        for (module, token) in tokens {
            let token = HeaderValue::try_from(token).ok()?;
            if module == OTHER_MODULES {
                self.default_token = Some(token);
            } else {
                self.module_tokens.push((module, token));
            }
        }
        Some(())
    }

    /// Keeps only the permissions that this authorizer and all earlier ones report as held.
    pub fn add_held(&mut self, mut names: Vec<String>) {
        if let Some(earlier) = &self.held {
            names.retain(|name| earlier.contains(name));
        }
        (self.held, self.unparsed_permissions) = (Some(names), None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_permission_is_held_only_if_every_authorizer_says_so() {
        let mut auth = AuthResult::default();
        auth.add_held(vec!["a".into(), "b".into()]);
        auth.add_held(vec!["b".into(), "c".into()]);
        assert_eq!(auth.held.unwrap(), ["b"]);
    }

    #[test]
    fn a_module_gets_its_own_token_or_else_the_default_or_else_the_callers() {
        let module: ModuleId = serde_json::from_value("notes-1.0.0".into()).unwrap();
        let (mut auth, callers) = (AuthResult::default(), HeaderValue::from_static("caller"));
        for (id, token, expected) in [
            ("users-1.0.0", "other", Some("caller")),
            ("_", "default", Some("default")),
            ("notes-1.0.0", "own", Some("own")),
            ("notes-1.0.0", "", None),
        ] {
            auth.add_tokens([(id.to_owned(), token.to_owned())]).unwrap();
            let sent = auth.token_for(&module, Some(&callers));
            assert_eq!(sent.map(|token| token.to_str().unwrap()), expected);
        }
    }
}
