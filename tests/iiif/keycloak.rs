//! The manual's two examples for Keycloak, on a real one. They share a server, which is slow to start.

use super::*;

const USER_ID: &str = "11111111-1111-4111-8111-111111111111";

fn mapper(kind: &str, config: Value) -> Value {
    json!({ "name": kind, "protocol": "openid-connect", "protocolMapper": format!("oidc-{kind}-mapper"), "config": config })
}

/// Ann has the role `reader` and the group `curators`. Bob has neither, and is a user of the gateway.
fn realm(callback: &str) -> Value {
    let user = |name: &str, more| {
        let names = json!({ "username": name, "firstName": name, "lastName": name, "email": format!("{name}@example.org") });
        with(
            with(
                names,
                json!({ "enabled": true, "credentials": [{ "type": "password", "value": PASSWORD }] }),
            ),
            more,
        )
    };
    let audience = json!({ "included.custom.audience": "folio", "access.token.claim": "true" });
    let user_id = json!({ "user.attribute": "user_id", "claim.name": "user_id", "access.token.claim": "true" });
    // The groups are in UserInfo alone.
    let groups =
        json!({ "claim.name": "groups", "full.path": "false", "userinfo.token.claim": "true" });
    let app =
        |id| json!({ "clientId": id, "publicClient": true, "directAccessGrantsEnabled": true });
    json!({
        "realm": "ourlib",
        "enabled": true,
        "roles": { "realm": [{ "name": "reader" }] },
        "groups": [{ "name": "curators" }],
        "users": [
            user("ann", json!({ "realmRoles": ["reader"], "groups": ["/curators"] })),
            user("bob", json!({ "attributes": { "user_id": [USER_ID] } })),
        ],
        "clients": [
            with(app("app"), json!({ "protocolMappers": [mapper("audience", audience), mapper("usermodel-attribute", user_id)] })),
            app("other"),
            { "clientId": "viewer", "secret": "a secret+%", "redirectUris": [callback], "protocolMappers": [mapper("group-membership", groups)] },
        ],
    })
}

#[test]
#[ignore = "needs Keycloak"]
fn the_manuals_examples_work_with_keycloak() {
    let (keycloak, museum) = (Keycloak::start(), Museum::open());
    let callback = format!("{}/auth/v2/museum/sso/oauth2/callback", museum.gateway.url());
    keycloak.manage("POST", "", realm(&callback)).is(201, "");
    let examples = provider_examples("Keycloak").replace("https://id.example.org", &keycloak.url());
    let [filter, method]: [Value; 2] =
        serde_json::from_str(&examples.replace('…', "a secret+%")).unwrap();
    images_are_shown_after_a_login(&keycloak, &museum, &filter["grants"], method);
    bearer_tokens_give_roles_or_an_account(&keycloak, &museum.gateway, filter);
}

fn images_are_shown_after_a_login(
    keycloak: &Keycloak,
    museum: &Museum,
    grants: &Value,
    method: Value,
) {
    museum.gateway.enable_filter("museum", "oribi-iiif", json!({ "grants": grants }));
    museum.add("providers", json!({ "id": "idp", "default": method }));
    museum.add(
        "access-services",
        json!({ "name": "sso", "provider": "idp", "label": english("Staff") }),
    );
    let log_in = |name: &str| {
        let origin = museum.gateway.url();
        let redirect = museum.get(&format!("/auth/v2/museum/sso?origin={origin}"), "").is(302, "");
        let page = keycloak.request("GET", redirect.header("location").unwrap()).send().is(200, "");
        let action = between(&page.text(), "action=\"", "\"").replace("&amp;", "&");
        let form = keycloak.form(&action, &[("username", name), ("password", PASSWORD)]);
        let back = form.header("cookie", &cookies_of(&page)).send().is(302, "");
        museum.get(
            back.header("location").unwrap().strip_prefix(&origin).unwrap(),
            &cookies_of(&redirect),
        )
    };
    assert!(log_in("bob").text().contains("gives no access"));
    for authentication in [Value::Null, "client_secret_basic".into(), "client_secret_post".into()] {
        let method = with(method.clone(), json!({ "clientAuthentication": authentication }));
        museum
            .manage("PUT", "providers/idp", json!({ "id": "idp", "default": method }))
            .is(200, "");
        museum.tile("1/secret", &cookies_of(&log_in("ann").is(200, ""))).is(200, "pixels");
    }
}

fn bearer_tokens_give_roles_or_an_account(keycloak: &Keycloak, gateway: &Gateway, filter: Value) {
    gateway.add_secured_tenant("lib");
    gateway.add_account(
        "lib",
        json!({ "id": USER_ID, "username": "bob", "active": true }),
        &["users.collection.get"],
    );
    gateway.add_module(
        "lib",
        module("notes-1.0.0", json!([guarded_by("GET", "/notes", "notes.get")])),
        &Backend::saying("ok"),
    );
    gateway.enable_filter("lib", "oribi-oidc", filter);
    let get = |path: &str, client: &str, name: &str, kind: &str| {
        let fields = [
            ("grant_type", "password"),
            ("scope", "openid"),
            ("client_id", client),
            ("username", name),
            ("password", PASSWORD),
        ];
        let tokens = keycloak.grant("ourlib", &fields).is(200, "").json();
        gateway
            .get(path)
            .header("authorization", &format!("Bearer {}", tokens[kind].as_str().unwrap()))
    };
    let of_ann = get("/notes", "app", "ann", "access_token");
    of_ann.send().is(200, "ok");
    get("/notes", "app", "bob", "access_token").send().is(403, "notes.get");
    get("/users", "app", "bob", "access_token").send().is(200, "bob");
    get("/notes", "other", "ann", "access_token").send().is(401, "it is for another audience");
    get("/notes", "app", "ann", "id_token").send().is(401, "it is for another audience");
    get("/notes", "app", "ann", "refresh_token").send().is(401, "its algorithm is not among");

    let key = json!({ "name": "new", "providerId": "rsa-generated", "providerType": "org.keycloak.keys.KeyProvider", "config": { "priority": ["999"] } });
    keycloak.manage("POST", "/ourlib/components", key).is(201, "");
    let with_new_key = get("/notes", "app", "ann", "access_token");
    eventually(|| (with_new_key.send().status == 200).then_some(()));
    of_ann.send().is(200, "ok");
}
