//! Sets the demo up through the gateway's API, as an operator would.

use serde_json::{Value, json};

use super::{
    modules::{self, Modules},
    museum,
};
use crate::{client::Client, error::Result};

pub const TENANT: &str = "ourlib";
pub const PASSWORD: &str = "demo";
/// The central tenant of the consortium, which keeps the notes.
const UNION: &str = "union";
const USERS: [(&str, &[&str]); 2] =
    [("joe", &["motd.show", "motd.staff"]), ("ann", &["motd.show"])];

pub async fn set_up(client: &Client, modules: &Modules) -> Result<()> {
    let descriptors = modules::descriptors();
    client.admin("POST", "/_/proxy/import/modules", json!(descriptors)).await?;
    for id in descriptors.iter().map(|descriptor| &descriptor["id"]) {
        let instance = json!({ "srvcId": id, "instId": id, "url": modules.url });
        client.admin("POST", "/_/discovery/modules", instance).await?;
    }
    add_tenant(client, TENANT, "Our library", &["cal", "motd", "oribi-directory", "oribi-log"])
        .await?;
    for (name, permissions) in USERS {
        add_user(client, name, permissions).await?;
    }
    enable(client, TENANT, "oribi-auth", json!({})).await?;
    let prefixes = json!({ "/ourlib": TENANT, "/museum": museum::TENANT });
    let names = json!({ "hosts": { "ourlib.localhost": TENANT }, "prefixes": prefixes });
    enable(client, "supertenant", "oribi-tenant", names).await?;
    add_consortium(client).await?;
    museum::set_up(client).await
}

pub async fn add_tenant(client: &Client, id: &str, name: &str, products: &[&str]) -> Result<()> {
    client.admin("POST", "/_/proxy/tenants", json!({ "id": id, "name": name })).await?;
    let actions = products.iter().map(|product| json!({ "id": product })).collect();
    client.admin("POST", &format!("/_/proxy/tenants/{id}/install"), actions).await.map(drop)
}

async fn enable(client: &Client, tenant: &str, product: &str, config: Value) -> Result<()> {
    let target = format!("/_/proxy/tenants/{tenant}/filters/{product}");
    client.admin("PUT", &target, json!({ "config": config })).await.map(drop)
}

async fn add_user(client: &Client, name: &str, permissions: &[&str]) -> Result<()> {
    let post =
        async |target, body| client.json("POST", target, &[("x-okapi-tenant", TENANT)], body).await;
    let id = &post("/users", json!({ "username": name, "active": true })).await?["id"];
    post("/authn/credentials", json!({ "userId": id, "password": PASSWORD })).await?;
    post("/perms/users", json!({ "userId": id, "permissions": permissions })).await.map(drop)
}

async fn add_consortium(client: &Client) -> Result<()> {
    add_tenant(client, UNION, "The union of libraries", &["notes", "oribi-auth", "oribi-log"])
        .await?;
    let edge = json!({
        "from": TENANT,
        "to": UNION,
        "paths": ["/notes*"],
        "delegates": { "notes.get": "motd.staff" },
    });
    let consortium = json!({ "central": UNION, "members": [TENANT], "edges": [edge] });
    client.admin("PUT", "/_/consortia/libraries", consortium).await?;
    let rules = json!({ "switch": [{ "path": "/notes*", "to": "@central" }] });
    enable(client, TENANT, "oribi-tenant", rules).await
}
