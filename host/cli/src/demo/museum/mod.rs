//! The demo's IIIF example: an image server with no access control of its own, and a viewer page.

mod picture;

use serde_json::{Value, json};

use super::setup::add_tenant;
use crate::{client::Client, error::Result};

pub const TENANT: &str = "museum";

pub fn descriptor() -> Value {
    let route = |path| json!({ "methods": ["GET", "HEAD"], "pathPattern": path, "permissionsRequired": [] });
    let handlers = ["/iiif/*", "/viewer", "/viewer/*"].map(route);
    json!({ "id": "images-1.0.0", "provides": [{ "id": "images", "version": "1.0", "handlers": handlers }] })
}

pub async fn set_up(client: &Client) -> Result<()> {
    add_tenant(client, TENANT, "The museum", &["images", "oribi-iiif", "oribi-log"]).await?;
    let terms = json!({
        "name": "terms",
        "provider": "clickthrough",
        "label": { "en": ["The museum"], "de": ["Das Museum"] },
        "heading": { "en": ["Terms of use"], "de": ["Nutzungsbedingungen"] },
        "note": {
            "en": ["This image is shown for private study.", "Please ask us before you publish it."],
            "de": ["Dieses Bild dient dem privaten Studium.", "Bitte fragen Sie uns vor einer Veröffentlichung."],
        },
        "confirmLabel": { "en": ["I agree"], "de": ["Einverstanden"] },
    });
    for (collection, entry) in [
        ("providers", json!({ "id": "clickthrough", "default": { "kind": "clickthrough" } })),
        ("access-services", terms),
        ("roles", json!({ "id": "reader", "accessService": "terms" })),
        ("rules", json!({ "asset": "1/open", "roles": [] })),
        ("rules", json!({ "asset": "1/restricted", "roles": ["reader"] })),
    ] {
        client
            .json("POST", &format!("/iiif-auth/{collection}"), &[("x-okapi-tenant", TENANT)], entry)
            .await?;
    }
    Ok(())
}

/// The content type and body of the response for a path, if the path is one of the museum's.
pub fn answer(path: &str) -> Option<(&'static str, Vec<u8>)> {
    match path.split('/').skip(1).collect::<Vec<_>>()[..] {
        ["viewer"] => Some(("text/html; charset=utf-8", include_bytes!("viewer.html").into())),
        ["viewer", "script"] => Some(("text/javascript", include_bytes!("viewer.js").into())),
        ["iiif", _, _, name, "info.json"] => {
            let info = json!({
                "@context": "http://iiif.io/api/image/3/context.json",
                "id": name,
                "type": "ImageService3",
                "protocol": "http://iiif.io/api/image",
                "profile": "level0",
                "width": picture::WIDTH,
                "height": picture::HEIGHT,
                "preferredFormats": ["png"],
            });
            Some(("application/json", info.to_string().into()))
        }
        ["iiif", _, _, name, "full", "max", "0", "default.png"] => {
            Some(("image/png", picture::dunes(name == "restricted").ok()?))
        }
        _ => None,
    }
}
