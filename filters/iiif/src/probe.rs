//! The probe service, which tells a viewer what status an image request would get. Also the two routes for
//! an orchestrator, which is an outside server that delivers the images itself: `role_check` and
//! `description`.

use oribi_sdk::{host::Level, prelude::*};
use serde_json::Value;

use crate::{
    asset::{Asset, BadPath},
    catalog::{Catalog, Roles},
    decision::{Decision, decide},
    describe::{self, CONTEXT},
    rule::{Resource, Rule},
    session::Session,
    site::Site,
    text::Text,
    token,
};

fn result(status: u16) -> Value {
    json!({ "@context": CONTEXT, "type": "AuthProbeResult2", "status": status })
}

fn failure(status: u16, heading: &Text, note: &Text) -> Value {
    let mut result = result(status);
    (result["heading"], result["note"]) = (json!(heading), json!(note));
    result
}

/// A probe answers HTTP 200 whatever happens.
fn always_ok(outcome: Result<Value>) -> Result<Answer> {
    let unavailable = |error| {
        host::log(Level::Error, format!("a probe failed: {error}"));
        failure(
            503,
            &Text::english("Access could not be checked"),
            &Text::english("Try again later."),
        )
    };
    Answer::json(200, &outcome.unwrap_or_else(unavailable))
}

pub fn probe(site: &Site, asset: Result<Asset, BadPath>) -> Result<Answer> {
    let not_found = |bad: BadPath| {
        failure(bad.status(), &Text::english("No such image"), &Text::english("Check its address."))
    };
    let check = || {
        let asset = match asset {
            Ok(asset) => asset,
            Err(bad) => return Ok(not_found(bad)),
        };
        let Some(rule) = Rule::of(site.config, &asset)? else {
            return Ok(not_found(BadPath::Unknown));
        };
        probe_result(site, Some(&asset), &rule, token::session(site.request)?.as_slice())
    };
    always_ok(check())
}

fn probe_result(
    site: &Site,
    asset: Option<&Asset>,
    rule: &Rule,
    sessions: &[Session],
) -> Result<Value> {
    let decision = decide(site.config, site.request, rule, sessions)?;
    if decision == Decision::Granted {
        let Some(location) = &rule.location else { return Ok(result(200)) };
        let mut result = result(302);
        result["location"] =
            json!({ "id": describe::url_of(site, location), "type": location.kind });
        return Ok(result);
    }
    let catalog = Catalog::load()?;
    let mut result =
        failure(decision.status(), &catalog.settings.denied_heading, &catalog.settings.denied_note);
    let offers = rule
        .substitute
        .iter()
        .filter_map(|resource| substitute(site, &catalog, asset, resource).transpose());
    let offers = offers.collect::<Result<Vec<_>>>()?;
    if !offers.is_empty() {
        result["substitute"] = offers.into();
    }
    Ok(result)
}

/// Describes a substitute for a denied asset. A substitute that is one of the tenant's assets is left out
/// if it is not served or is the denied asset itself, and gets its own probe service if it is restricted.
fn substitute(
    site: &Site,
    catalog: &Catalog,
    original: Option<&Asset>,
    resource: &Resource,
) -> Result<Option<Value>> {
    let mut offer = json!(Resource { id: describe::url_of(site, resource), ..resource.clone() });
    if let Some(asset) = resource.asset() {
        let Some(rule) = Rule::of(site.config, &asset)?.filter(|_| Some(&asset) != original) else {
            return Ok(None);
        };
        if let Some(probe) = describe::probe(site, catalog, &asset, &rule.roles) {
            offer["service"] = json!([probe]);
        }
    }
    Ok(Some(offer))
}

fn roles_in_query(site: &Site) -> Roles {
    let listed = site.request.parameter("role").unwrap_or_default();
    listed.split(',').filter(|role| !role.is_empty()).map(Into::into).collect()
}

/// Answers whether the user's token or cookie has any of the roles in the query.
pub fn role_check(site: &Site) -> Result<Answer> {
    let rule = Rule { roles: roles_in_query(site), ..Rule::default() };
    if rule.is_open() {
        return Ok(Answer::text(400, "role: name at least one"));
    }
    always_ok(
        token::any_sessions(site.request)
            .and_then(|sessions| probe_result(site, None, &rule, &sessions)),
    )
}

/// Answers with the services for the roles in the query. It does not check that the asset exists.
pub fn description(site: &Site, asset: Result<Asset, BadPath>) -> Result<Answer> {
    let asset = match asset {
        Ok(asset) => asset,
        Err(bad) => return Ok(Answer::text(bad.status(), "No such asset")),
    };
    match describe::probe(site, &Catalog::load()?, &asset, &roles_in_query(site)) {
        Some(probe) => Answer::json(200, &json!({ "service": [probe] })),
        None => Ok(Answer::text(404, "role: none of these exists")),
    }
}
