//! What auth gave a request: the tokens for its modules, and the headers that vouch for it.

use std::collections::BTreeMap;

use http::{HeaderMap, HeaderValue};
use oribi_catalog::{Hook, ModuleId};
use oribi_sandbox::{Approval, Error, Failure, Fault};

use crate::{Binding, headers, refusal::Refusal};

/// An auth filter's name for every module that has no token of its own.
const OTHER_MODULES: &str = "_";

#[derive(Default)]
pub(crate) struct Pass {
    pub is_granted: bool,
    /// An HTTP auth filter has seen the token, and granted.
    pub is_granted_over_http: bool,
    pub default_token: Option<HeaderValue>,
    module_tokens: BTreeMap<String, HeaderValue>,
    /// The names that every authorizer so far reported as held.
    pub held: Option<Vec<String>>,
    pub permissions: Option<HeaderValue>,
    pub user_id: Option<HeaderValue>,
}

impl Pass {
    /// The module's own token, else the default one, else the caller's. An empty one means none.
    pub fn token_for<'a>(
        &'a self,
        module: &ModuleId,
        callers: Option<&'a HeaderValue>,
    ) -> Option<&'a HeaderValue> {
        let token =
            self.module_tokens.get(module.as_str()).or(self.default_token.as_ref()).or(callers);
        token.filter(|token| !token.is_empty())
    }

    pub fn minted(&self, token: &HeaderValue) -> bool {
        self.module_tokens.values().chain(&self.default_token).any(|minted| minted == token)
    }

    pub fn add_approval(&mut self, binding: &Binding, approval: Approval) -> Result<(), Failure> {
        let tokens = approval
            .module_tokens
            .into_iter()
            .chain(approval.token.map(|token| (OTHER_MODULES.into(), token)));
        let not_text = || {
            binding.failure(
                Hook::Authorize,
                Fault::Reported(Error::invalid("a token holds a control character")),
            )
        };
        self.add_tokens(tokens).ok_or_else(not_text)?;
        self.add_held(approval.permissions);
        Ok(())
    }

    /// Takes in the headers of an HTTP auth filter's reply, a refusal's too.
    pub fn add_reply(&mut self, module: &ModuleId, reply: &HeaderMap) -> Result<(), Refusal> {
        if let Some(tokens) = reply.get(headers::MODULE_TOKENS) {
            let tokens =
                serde_json::from_slice::<BTreeMap<String, Option<String>>>(tokens.as_bytes()).ok();
            let tokens = tokens.map(|tokens| {
                tokens.into_iter().map(|(module, token)| (module, token.unwrap_or_default()))
            });
            tokens
                .and_then(|tokens| self.add_tokens(tokens))
                .ok_or_else(|| Refusal::Malformed(module.clone(), "X-Okapi-Module-Tokens"))?;
        }
        if let Some(permissions) = reply.get(headers::PERMISSIONS) {
            match serde_json::from_slice(permissions.as_bytes()) {
                Ok(names) => self.add_held(names),
                // Okapi relays whatever the filter wrote.
                Err(_) => self.permissions = Some(permissions.clone()),
            }
        }
        if let Some(user_id) = reply.get(headers::USER_ID) {
            self.user_id = Some(user_id.clone());
        }
        Ok(())
    }

    fn add_tokens(&mut self, tokens: impl IntoIterator<Item = (String, String)>) -> Option<()> {
        for (module, token) in tokens {
            let token = HeaderValue::try_from(token).ok()?;
            if module == OTHER_MODULES {
                self.default_token = Some(token);
            } else {
                self.module_tokens.insert(module, token);
            }
        }
        Some(())
    }

    fn add_held(&mut self, mut names: Vec<String>) {
        if let Some(earlier) = &self.held {
            names.retain(|name| earlier.contains(name));
        }
        self.permissions = Some(headers::json(&names));
        self.held = Some(names);
    }
}
