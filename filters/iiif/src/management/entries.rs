//! The management routes for the parts of the catalog: access services, roles, providers and settings.

use oribi_sdk::{network::Range, openid::check_algorithms, prelude::*};
use serde::de::DeserializeOwned;

use super::{ApiResult, body, created, ensure, not_found, rules, validate::validate};
use crate::catalog::{self, AccessService, Catalog, Method, Provider, Role, Settings};

/// An item of one of the catalog's lists. [`serve`] has the routes that all of them share.
pub(super) trait Entry: Clone + Serialize + DeserializeOwned {
    const COLLECTION: &str;

    fn id(&self) -> &str;

    fn list(catalog: &mut Catalog) -> &mut Vec<Self>;

    /// The entry without its secrets, as the API returns it.
    fn redacted(self) -> Self {
        self
    }

    /// Copies the secrets of `old` that the new entry leaves out. Clients never see them, so they cannot
    /// send them back.
    fn keep_secrets_of(&mut self, _old: &Self) {}

    /// Validates the values that differ from `old`. Unchanged values pass, so that an entry which an
    /// earlier release accepted can still be edited.
    fn check_change(&self, _old: Option<&Self>) -> ApiResult<()> {
        Ok(())
    }

    /// Refuses to remove the entry if something outside the catalog refers to it.
    fn check_unused(_id: &str) -> ApiResult<()> {
        Ok(())
    }
}

impl Entry for AccessService {
    const COLLECTION: &str = "accessServices";

    fn id(&self) -> &str {
        &self.name
    }

    fn list(catalog: &mut Catalog) -> &mut Vec<Self> {
        &mut catalog.services
    }
}

impl Entry for Role {
    const COLLECTION: &str = "roles";

    fn id(&self) -> &str {
        &self.id
    }

    fn list(catalog: &mut Catalog) -> &mut Vec<Self> {
        &mut catalog.roles
    }

    fn check_unused(id: &str) -> ApiResult<()> {
        rules::asset_requiring(id)?.map_or(Ok(()), |asset| {
            ensure(false, 409, format!("The rule for {asset} needs this role"))
        })
    }
}

impl Entry for Provider {
    const COLLECTION: &str = "providers";

    fn id(&self) -> &str {
        &self.id
    }

    fn list(catalog: &mut Catalog) -> &mut Vec<Self> {
        &mut catalog.providers
    }

    fn redacted(mut self) -> Self {
        for method in self.hosts.values_mut().chain([&mut self.default]) {
            if let Method::Oidc(config) = method {
                config.client_secret = None;
            }
        }
        self
    }

    fn check_change(&self, old: Option<&Self>) -> ApiResult<()> {
        let is_new = |range: &&Range| !old.is_some_and(|old| old.ranges().any(|it| it == *range));
        let checked = self.ranges().filter(is_new).try_for_each(Range::check);
        checked.or_else(|cause| ensure(false, 400, format!("ranges: {cause}")))?;
        let is_new =
            |list: &&[String]| !old.is_some_and(|old| old.algorithm_lists().any(|it| it == *list));
        let checked = self.algorithm_lists().filter(is_new).try_for_each(check_algorithms);
        checked.or_else(|cause| ensure(false, 400, cause.to_string()))
    }

    /// A secret is kept only for the same issuer and client, so that an edit cannot send it elsewhere.
    fn keep_secrets_of(&mut self, old: &Self) {
        for method in self.hosts.values_mut().chain([&mut self.default]) {
            let Method::Oidc(new) = method else { continue };
            let kept = old.methods().find_map(|method| match method {
                Method::Oidc(old)
                    if (&old.issuer, &old.client_id) == (&new.issuer, &new.client_id) =>
                {
                    old.client_secret.clone()
                }
                _ => None,
            });
            new.client_secret = new.client_secret.take().or(kept);
        }
    }
}

/// Applies `edit` to the stored catalog, and tries again if another request has changed it meanwhile. If
/// the edited catalog is invalid, the request is refused with `status`.
fn update_catalog(status: u16, edit: impl Fn(&mut Catalog) -> ApiResult<()>) -> ApiResult<()> {
    loop {
        let stored = store::get(catalog::KEY)?;
        let mut catalog = Catalog::parse(stored.as_deref().unwrap_or_default())?;
        edit(&mut catalog)?;
        validate(&catalog).or_else(|cause| ensure(false, status, cause))?;
        if store::swap(catalog::KEY, stored.as_deref(), serde_json::to_vec(&catalog)?, None)? {
            cache::remove(catalog::KEY);
            return Ok(());
        }
    }
}

fn position<E: Entry>(catalog: &mut Catalog, id: &str) -> ApiResult<usize> {
    E::list(catalog).iter().position(|entry| entry.id() == id).ok_or_else(not_found)
}

pub(super) fn serve<E: Entry>(request: &Request, id: Option<&str>) -> ApiResult {
    match (request.method().as_str(), id) {
        ("GET", None) => {
            let all: Vec<_> = E::list(&mut Catalog::load()?).drain(..).map(E::redacted).collect();
            Ok(Answer::json(200, &json!({ E::COLLECTION: all }))?)
        }
        ("GET", Some(id)) => {
            let mut catalog = Catalog::load()?;
            let at = position::<E>(&mut catalog, id)?;
            Ok(Answer::json(200, &E::list(&mut catalog).remove(at).redacted())?)
        }
        ("POST", None) => {
            let new: E = body(request)?;
            new.check_change(None)?;
            update_catalog(400, |catalog| {
                ensure(
                    position::<E>(catalog, new.id()).is_err(),
                    409,
                    format!("{} exists already", new.id()),
                )?;
                E::list(catalog).push(new.clone());
                Ok(())
            })?;
            created(request, new.id(), &new.clone().redacted())
        }
        ("PUT", Some(id)) => {
            let new: E = body(request)?;
            ensure(new.id() == id, 400, "The body's id or name must be the one in the path")?;
            update_catalog(400, |catalog| {
                let at = position::<E>(catalog, id)?;
                let old = std::mem::replace(&mut E::list(catalog)[at], new.clone());
                new.check_change(Some(&old))?;
                E::list(catalog)[at].keep_secrets_of(&old);
                Ok(())
            })?;
            Ok(Answer::json(200, &new.redacted())?)
        }
        ("DELETE", Some(id)) => {
            E::check_unused(id)?;
            update_catalog(409, |catalog| {
                position::<E>(catalog, id).map(|at| drop(E::list(catalog).remove(at)))
            })?;
            Ok(Answer::empty(204))
        }
        _ => Err(not_found()),
    }
}

/// Serves the settings. `DELETE` restores the defaults.
pub(super) fn settings(request: &Request) -> ApiResult {
    let (new, answer) = match request.method().as_str() {
        "GET" => return Ok(Answer::json(200, &Catalog::load()?.settings)?),
        "PUT" => {
            let new: Settings = body(request)?;
            let answer = Answer::json(200, &new)?;
            (new, answer)
        }
        "DELETE" => (Settings::default(), Answer::empty(204)),
        _ => return Err(not_found()),
    };
    update_catalog(400, |catalog| {
        catalog.settings = new.clone();
        Ok(())
    })?;
    rules::clear_cache();
    Ok(answer)
}
