//! mod-authtoken, as far as a login needs it. It lets any token do anything.

use super::*;

/// The module is called twice for one of its own routes: as the auth filter, and then as the handler. It
/// tells the two apart by a permission that it makes up.
const OWN_ROUTE: &str = r#"["own.route"]"#;

pub fn descriptor(has_former_names: bool) -> Value {
    let (id, sign, sets) = match has_former_names {
        true => {
            let sets = ["auth.signtoken", "auth.signrefreshtoken"]
                .map(|name| json!({ "permissionName": name }));
            ("mod-authtoken-2.15.3", "auth.signtoken", sets.into())
        }
        false => {
            let names = ["auth.token.post", "auth.token.sign.post", "auth.token.refresh.post"];
            (
                "mod-authtoken-2.17.0",
                names[1],
                permission_sets("auth.sign-and-refresh-token.all", &names),
            )
        }
    };
    let provides = [
        interface("authtoken", "2.0", json!([guarded_by("POST", "/token", sign)])),
        interface("authtoken2", "1.0", json!([guarded_by("POST", "/token/sign", sign)])),
        system_interface("_tenant", "2.0", json!([handler("POST", "/_/tenant")])),
    ];
    with(http_filter(id, "auth"), json!({ "provides": provides, "permissionSets": sets }))
}

pub fn start() -> String {
    let tenants_with_tables = Mutex::new(Vec::<String>::new());
    serve(move |request| {
        let (tenant, mut tenants) = (tenant_of(request), tenants_with_tables.lock().unwrap());
        if request.header("x-okapi-permissions") != Some(OWN_ROUTE) {
            filter(request)
        } else if request.path() == "/_/tenant" {
            tenants.push(tenant.into());
            respond(204, &[], "")
        } else if tenants.iter().any(|known| known == tenant) {
            let claims = json!({ "type": "access", "tenant": tenant });
            let token = sign(with(request.json()["payload"].clone(), claims));
            respond(201, &[], json!({ "accessToken": token, "refreshToken": "unused" }))
        } else {
            respond(500, &[], "The tenant has no tables")
        }
    })
}

fn filter(request: &Message) -> Vec<u8> {
    let (tenant, token) = (tenant_of(request), request.header("x-okapi-token"));
    if token.is_none() && request.header("x-okapi-permissions-required").is_some() {
        return respond(400, &[], "Token missing");
    }
    let token = token.map_or_else(|| token_holding(tenant, &[]), Into::into);
    let granted = request.header("x-okapi-module-permissions").unwrap_or("{}");
    let granted: HashMap<String, Vec<&str>> = serde_json::from_str(granted).unwrap();
    let minted = granted.iter().map(|(module, names)| (module, token_holding(tenant, names)));
    let for_modules = with(minted.collect(), json!({ "_": token })).to_string();
    let is_own = ["/token", "/_/tenant"].iter().any(|start| request.path().starts_with(start));
    let permissions = ("x-okapi-permissions", if is_own { OWN_ROUTE } else { "[]" });
    respond(
        202,
        &[("x-okapi-token", &token), ("x-okapi-module-tokens", &for_modules), permissions],
        "",
    )
}
