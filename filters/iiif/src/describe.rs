//! Builds the JSON that describes the probe, access, token and logout services to viewers.

use oribi_sdk::prelude::*;
use serde_json::Value;

use crate::{
    asset::Asset,
    catalog::{AccessService, Catalog, LegacyVersion, Method, Profile, Roles},
    rule::Resource,
    session::Version,
    site::Site,
    text::{Languages, Text},
};

pub const CONTEXT: &str = "http://iiif.io/api/auth/2/context.json";

pub fn without_nulls(mut object: Value) -> Value {
    object
        .as_object_mut()
        .into_iter()
        .for_each(|members| members.retain(|_, value| !value.is_null()));
    object
}

pub fn url_of(site: &Site, resource: &Resource) -> String {
    resource.asset().map_or_else(|| resource.id.clone(), |asset| site.asset_url(&asset))
}

/// Describes an asset's probe service, with its access services nested inside. Returns `None` if no access
/// service gives any of the roles.
pub fn probe(site: &Site, catalog: &Catalog, asset: &Asset, roles: &Roles) -> Option<Value> {
    let services: Vec<_> =
        catalog.services_for(roles).map(|service| access(site, service)).collect();
    (!services.is_empty()).then(|| {
        json!({
            "id": site.probe_url(asset),
            "type": "AuthProbeService2",
            "errorHeading": catalog.settings.denied_heading,
            "errorNote": catalog.settings.denied_note,
            "service": services,
        })
    })
}

fn logout_label(service: &AccessService) -> Option<&Text> {
    service.logout_label.as_ref().or(service.label.as_ref())
}

fn access(site: &Site, service: &AccessService) -> Value {
    let url = |path: &str| site.service_url(Version::Current, path);
    let token = without_nulls(json!({
        "id": url("token"),
        "type": "AuthAccessTokenService2",
        "errorHeading": service.error_heading,
        "errorNote": service.error_note,
    }));
    let logout = json!({
        "id": url(&format!("{}/logout", service.name)),
        "type": "AuthLogoutService2",
        "label": logout_label(service),
    });
    let children =
        if service.profile == Profile::Active { vec![token, logout] } else { vec![token] };
    without_nulls(json!({
        "id": (service.profile != Profile::External).then(|| url(&service.name)),
        "type": "AuthAccessService2",
        "profile": service.profile,
        "label": service.label,
        "heading": service.heading,
        "note": service.note,
        "confirmLabel": service.confirm_label,
        "service": children,
    }))
}

/// Describes an access service for Auth 1.0 or 0.9, where each text has only one language.
pub fn legacy_access(site: &Site, catalog: &Catalog, service: &AccessService) -> Value {
    let api = match catalog.settings.legacy_version {
        LegacyVersion::One => "http://iiif.io/api/auth/1",
        LegacyVersion::ZeroNine => "http://iiif.io/api/auth/0",
    };
    let method =
        catalog.service(&service.name).map(|(_, provider)| provider.method_at(site.origin.host()));
    let profile = match (service.profile, method) {
        (Profile::Active, Some(Method::Clickthrough {})) => "clickthrough",
        (Profile::Active, _) => "login",
        (Profile::Kiosk, _) => "kiosk",
        (Profile::External, _) => "external",
    };
    let (url, languages) =
        (|path: &str| site.service_url(Version::Legacy, path), Languages::of(site.request));
    let plain = |text: Option<&Text>| text.map(|text| text.plain(&languages));
    let token = json!({ "@id": url("token"), "profile": format!("{api}/token") });
    let logout = json!({
        "@id": url(&format!("{}/logout", service.name)),
        "profile": format!("{api}/logout"),
        "label": plain(logout_label(service)),
    });
    let children =
        if service.profile == Profile::Active { vec![token, logout] } else { vec![token] };
    without_nulls(json!({
        "@context": format!("{api}/context.json"),
        "@id": url(&service.name),
        "profile": format!("{api}/{profile}"),
        "label": plain(service.label.as_ref()).unwrap_or_else(|| service.name.clone()),
        "header": plain(service.heading.as_ref()),
        "description": plain(service.note.as_ref()),
        "confirmLabel": plain(service.confirm_label.as_ref()),
        "failureHeader": plain(service.error_heading.as_ref()),
        "failureDescription": plain(service.error_note.as_ref()),
        "service": children,
    }))
}
