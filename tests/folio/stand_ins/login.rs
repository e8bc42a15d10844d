//! mod-login. It calls back through the gateway with its own token, also in a user's other tenant.

use super::*;

/// By tenant and user id.
type Passwords = Mutex<HashMap<(String, String), Value>>;

pub fn descriptor(has_former_names: bool) -> Value {
    let minting: &[_] = if has_former_names {
        &["auth.signtoken", "auth.signrefreshtoken"]
    } else {
        &["auth.sign-and-refresh-token.all"]
    };
    let granted = [minting, &["users.collection.get", "user-tenants.collection.get"]].concat();
    let open = |path| with(handler("POST", path), json!({ "modulePermissions": granted }));
    let routes = json!([
        open("/authn/login"),
        open("/authn/login-with-expiry"),
        open("/authn/refresh"),
        handler("POST", "/authn/logout"),
        guarded_by("POST,DELETE", "/authn/credentials", "login.item.post"),
    ]);
    json!({
        "id": if has_former_names { "mod-login-7.11.2" } else { "mod-login-7.13.2" },
        "provides": [interface("login", "7.3", routes)],
        "requires": [{ "id": "users", "version": "16.0" }],
        "optional": [{ "id": "authtoken", "version": "2.0" }, { "id": "authtoken2", "version": "1.0" }],
        "permissionSets": permission_sets("login.all", &["login.item.post"]),
    })
}

pub fn start() -> String {
    let passwords = Passwords::default();
    serve(move |request| {
        answer(&passwords, request).unwrap_or_else(|| respond(422, &[], "Refused"))
    })
}

/// `None` if the gateway refuses.
fn call_back(request: &Message, tenant: &str, target: &str, body: Value) -> Option<Value> {
    let address = request.header("x-okapi-url")?.strip_prefix("http://")?.parse().ok()?;
    let call = RequestBuilder::new(address, if body.is_null() { "GET" } else { "POST" }, target);
    let answer = call.tenant(tenant).token(request.header("x-okapi-token")?).json(body).send();
    (answer.status < 300).then(|| serde_json::from_slice(&answer.body).unwrap_or_default())
}

fn answer(passwords: &Passwords, request: &Message) -> Option<Vec<u8>> {
    let tenant = tenant_of(request);
    let with_refresh_token = |target| {
        let token = request
            .header("cookie")?
            .split("; ")
            .find_map(|pair| pair.strip_prefix("folioRefreshToken="));
        call_back(request, tenant, target, json!({ "refreshToken": token? }))
    };
    match (&*request.method, request.path()) {
        ("POST", "/authn/credentials") => {
            let body = request.json();
            let key = (tenant.into(), body["userId"].as_str()?.into());
            passwords
                .lock()
                .unwrap()
                .insert(key, body["password"].clone())
                .is_none()
                .then(|| respond(201, &[], ""))
        }
        ("DELETE", _) => {
            let old =
                passwords.lock().unwrap().remove(&(tenant.into(), parameter(request, "userId")?));
            Some(respond(if old.is_some() { 204 } else { 404 }, &[], ""))
        }
        (_, "/authn/refresh") => match with_refresh_token("/token/refresh") {
            Some(tokens) => with_cookies(&tokens),
            None => Some(refusal("token.refresh.unprocessable")),
        },
        (_, "/authn/logout") => {
            with_refresh_token("/token/invalidate").map(|_| respond(204, &[], ""))
        }
        _ => log_in(passwords, request),
    }
}

fn refusal(code: &str) -> Vec<u8> {
    respond(422, &[], json!({ "errors": [{ "code": code }] }))
}

fn log_in(passwords: &Passwords, request: &Message) -> Option<Vec<u8>> {
    let (body, named) = (request.json(), tenant_of(request));
    let name = body["username"].as_str()?;
    let homes = call_back(request, named, &format!("/user-tenants?username={name}"), Value::Null)?;
    let home = homes["userTenants"][0]["tenantId"].as_str().unwrap_or(named);
    let found = call_back(request, home, &format!("/users?query=username=={name}"), Value::Null)?;
    let id = found["users"][0]["id"].as_str()?;
    if *passwords.lock().unwrap().get(&(home.into(), id.into()))? != body["password"] {
        return Some(refusal("password.incorrect"));
    }
    let mint =
        |path| call_back(request, home, path, json!({ "payload": { "sub": name, "user_id": id } }));
    match request.path() {
        "/authn/login" => {
            Some(respond(201, &[], json!({ "okapiToken": mint("/token")?["token"] })))
        }
        _ => with_cookies(&mint("/token/sign")?),
    }
}

fn with_cookies(tokens: &Value) -> Option<Vec<u8>> {
    let access = format!("folioAccessToken={}; Path=/", tokens["accessToken"].as_str()?);
    let refresh = format!("folioRefreshToken={}; Path=/authn", tokens["refreshToken"].as_str()?);
    Some(respond(201, &[("set-cookie", &access), ("set-cookie", &refresh)], "{}"))
}
