//! Adds the descriptions of the auth services to `info.json` and manifests. Adding them a second time
//! changes nothing.

use oribi_sdk::prelude::*;
use serde_json::Value;

use crate::{
    asset::{Asset, Part, parse_path},
    catalog::Catalog,
    describe::{self, CONTEXT},
    rule::Rule,
    site::Site,
};

fn id_of(resource: &Value) -> Option<&str> {
    resource["id"].as_str().or(resource["@id"].as_str())
}

/// The members of a property that may hold a list, one value or none.
fn take_list(object: &mut Value, name: &str) -> Vec<Value> {
    match object[name].take() {
        Value::Array(members) => members,
        Value::Null => Vec::new(),
        lone => vec![lone],
    }
}

fn add_service(resource: &mut Value, service: Value) {
    let mut services = take_list(resource, "service");
    services.retain(|other| id_of(other) != id_of(&service));
    services.push(service);
    resource["service"] = services.into();
}

fn has_context(document: &Value, api: &str) -> bool {
    let contexts = document["@context"]
        .as_array()
        .map_or(std::slice::from_ref(&document["@context"]), Vec::as_slice);
    contexts.iter().filter_map(Value::as_str).any(|context| context.contains(api))
}

fn add_context(document: &mut Value) {
    let others = take_list(document, "@context").into_iter().filter(|context| context != CONTEXT);
    document["@context"] = [json!(CONTEXT)].into_iter().chain(others).collect();
}

/// Sets the public id of an `info.json`, and adds the services of a restricted image. `info` must be a JSON
/// object.
pub fn into_info(site: &Site, asset: &Asset, info: &mut Value) -> Result<()> {
    let is_version_3 = has_context(info, "iiif.io/api/image/3/");
    for name in ["id", "@id"] {
        if info.get(name).is_some() || is_version_3 == (name == "id") {
            info[name] = site.asset_url(asset).into();
        }
    }
    let (roles, catalog) =
        (Rule::of(site.config, asset)?.unwrap_or_default().roles, Catalog::load()?);
    let Some(mut probe) = describe::probe(site, &catalog, asset, &roles) else { return Ok(()) };
    if catalog.settings.legacy_info_status && !is_version_3 {
        // The viewer Mirador fails on a service that has no `profile`.
        probe["profile"] = probe["type"].clone();
    }
    add_service(info, probe);
    if is_version_3 {
        add_context(info);
    } else if catalog.settings.legacy_info_status {
        for service in catalog.services_for(&roles) {
            add_service(info, describe::legacy_access(site, &catalog, service));
        }
    }
    Ok(())
}

/// Adds probe services to a Presentation 3 manifest, and leaves other versions as they are. `manifest` must
/// be a JSON object.
pub fn into_manifest(site: &Site, manifest: &mut Value) -> Result<()> {
    if has_context(manifest, "iiif.io/api/presentation/3/")
        && add_probes(site, &Catalog::load()?, manifest)?
    {
        add_context(manifest);
    }
    Ok(())
}

/// Adds a probe service to each restricted image within `value`, and returns whether there was any. The
/// recursion is bounded, because serde_json limits the depth of what it parses.
fn add_probes(site: &Site, catalog: &Catalog, value: &mut Value) -> Result<bool> {
    let children: Vec<_> = match value {
        Value::Array(items) => items.iter_mut().collect(),
        Value::Object(members) => members.values_mut().collect(),
        _ => return Ok(false),
    };
    let mut has_added = false;
    for child in children {
        has_added |= add_probes(site, catalog, child)?;
    }
    let Some(probe) = probe_for(site, catalog, value)? else { return Ok(has_added) };
    add_service(value, probe);
    Ok(true)
}

/// The probe service for a resource, if that is a restricted image or image service at this site.
fn probe_for(site: &Site, catalog: &Catalog, resource: &Value) -> Result<Option<Value>> {
    let path = id_of(resource).and_then(|id| site.own_path(id));
    let Some(Ok((asset, part))) = path.map(|path| parse_path(site.config, &site.tenant, path))
    else {
        return Ok(None);
    };
    let Some(rule) = Rule::of(site.config, &asset)? else { return Ok(None) };
    let is_restricted = match &part {
        Part::Base => !matches!(resource["type"].as_str(), Some("Manifest" | "Canvas")),
        Part::Image(image) => !rule.is_open_at(image),
        Part::Info | Part::Manifest(_) => false,
    };
    Ok(is_restricted.then(|| describe::probe(site, catalog, &asset, &rule.roles)).flatten())
}
