//! Checks that a catalog follows the IIIF specification, and that its entries refer only to ones that
//! exist.

use crate::{
    catalog::{AccessService, Catalog, Method, Profile, Provider, Settings},
    origin::Origin,
};

const MAX_NAME_BYTES: usize = 64;
const MAX_ROLE_BYTES: usize = 256;
const MAX_SECONDS: u32 = 30 * 24 * 60 * 60;
/// An access service's name follows the tenant in its URL, and other routes use these names there.
const RESERVED_NAMES: [&str; 2] = ["token", "gesture"];

type Checked = Result<(), String>;

fn ensure(holds: bool, cause: impl Into<String>) -> Checked {
    if holds { Ok(()) } else { Err(cause.into()) }
}

fn is_name(name: &str) -> bool {
    (1..=MAX_NAME_BYTES).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

fn is_host(host: &str) -> bool {
    Origin::parse(&format!("https://{host}")).is_some_and(|origin| origin.host() == host)
}

pub fn validate(catalog: &Catalog) -> Checked {
    for service in &catalog.services {
        check_service(catalog, service)
            .map_err(|cause| format!("Access service {}: {cause}", service.name))?;
    }
    for provider in &catalog.providers {
        check_provider(catalog, provider)
            .map_err(|cause| format!("Provider {}: {cause}", provider.id))?;
    }
    for role in &catalog.roles {
        // Queries list roles with commas between them.
        let is_id = (1..=MAX_ROLE_BYTES).contains(&role.id.len())
            && !role.id.contains(|c: char| c == ',' || c.is_control());
        ensure(is_id, format!("A role's id must have 1 to {MAX_ROLE_BYTES} bytes, and no comma"))?;
        let service = &role.access_service;
        ensure(
            catalog.service(service).is_some(),
            format!("Role {} needs the access service {service}", role.id),
        )?;
    }
    check_settings(&catalog.settings)
}

fn check_service(catalog: &Catalog, service: &AccessService) -> Checked {
    let is_free = !RESERVED_NAMES.contains(&service.name.as_str());
    ensure(
        is_name(&service.name) && is_free,
        format!(
            "name must be up to {MAX_NAME_BYTES} letters, digits, - and _, and neither token nor gesture"
        ),
    )?;
    let is_active = service.profile == Profile::Active;
    ensure(
        !is_active || service.label.is_some(),
        "an active service needs a label that names the institution",
    )?;
    ensure(service.note.is_none() || service.heading.is_some(), "note needs heading")?;
    ensure(
        service.error_note.is_none() || service.error_heading.is_some(),
        "errorNote needs errorHeading",
    )?;
    let (_, provider) = catalog
        .service(&service.name)
        .ok_or(format!("it needs the provider {}", service.provider))?;
    let fits = provider.methods().all(|method| matches!(method, Method::Ip { .. }) != is_active);
    ensure(
        fits,
        "kiosk and external services take providers of kind ip, and active ones the others",
    )
}

fn check_provider(catalog: &Catalog, provider: &Provider) -> Checked {
    ensure(
        is_name(&provider.id),
        format!("id must be up to {MAX_NAME_BYTES} letters, digits, - and _"),
    )?;
    ensure(
        provider.hosts.keys().all(|host| is_host(host)),
        "hosts must be host names in lower case, with no port",
    )?;
    for method in provider.methods() {
        let Method::Oidc(config) = method else { continue };
        let is_secure =
            Origin::of_url(&config.issuer).is_some_and(|(origin, _)| origin.is_secure());
        ensure(is_secure, "issuer must be a URL that is HTTPS or on loopback")?;
        for role in config.mapping.values().flatten().chain(&config.fallback_mapping) {
            ensure(catalog.has_role(role), format!("it needs the role {role}"))?;
        }
    }
    Ok(())
}

fn check_settings(settings: &Settings) -> Checked {
    ensure(
        settings.cookie_domains.iter().all(|domain| is_host(domain)),
        "cookieDomains: must be host names in lower case",
    )?;
    let lives =
        [("sessionSeconds", settings.session_seconds), ("tokenSeconds", settings.token_seconds)];
    lives.into_iter().try_for_each(|(name, seconds)| {
        ensure(
            (1..=MAX_SECONDS).contains(&seconds),
            format!("{name}: must be from 1 to {MAX_SECONDS}"),
        )
    })
}
