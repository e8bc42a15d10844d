//! A new signing key holds from the next call, whatever the workers remember of the old one.

#![allow(clippy::unwrap_used, clippy::panic, reason = "how tests fail")]

use std::sync::Arc;

use oribi_catalog::ModuleId;
use oribi_sandbox::{
    Call, Decision, Exchange, Filter, Keys, Level, Limits, ManifestSource, Needs, Peers, Program,
    Runtime, Services, Settings, Sink, SystemClock, set_worker_number,
};
use oribi_store::Store;
use serde_json::json;

struct Stderr;

impl Sink for Stderr {
    fn log(&self, _: &str, _: &ModuleId, _: Level, message: &str) {
        eprintln!("{message}");
    }

    fn access(&self, _: &str) {}
}

async fn start_auth(services: &Arc<Services>) -> Filter {
    let (runtime, source) =
        (Runtime::new(None).unwrap(), ManifestSource::Component { fallback: None });
    let program = Program::load(&runtime, oribi_bundled::AUTH.into(), source).await.unwrap();
    let settings =
        Settings { config: json!({}), grants: program.needed_grants(), limits: Limits::default() };
    Filter::new(program, "lib", settings, services.clone())
}

/// The token that a module gets for the bearer of `token`, if the filter knows them.
async fn module_token(auth: &Filter, token: &str) -> Option<String> {
    let token = Some(token.parse().unwrap());
    let mut exchange = Box::new(Exchange { tenant: "lib".into(), token, ..Exchange::default() });
    let Decision::Caller(caller) = auth.run(Call::Authenticate, &mut exchange).await.unwrap()
    else {
        return None;
    };
    exchange.caller = Some(caller);
    let module_permissions = vec![("notes-1.0.0".into(), vec!["db.get".into()])];
    let needs = Needs { module_permissions, ..Needs::default() };
    match auth.run(Call::Authorize(&needs), &mut exchange).await.unwrap() {
        Decision::Grant(mut approval) => approval.module_tokens.pop().map(|(_, token)| token),
        other => panic!("it {other}"),
    }
}

#[tokio::test]
async fn tokens_of_the_old_key_are_neither_accepted_nor_handed_out() {
    let services = Arc::new(Services {
        url: "http://localhost".into(),
        trusted_proxies: Vec::new(),
        store: Store::in_memory().await.unwrap(),
        keys: Keys::from_secret("old"),
        secrets: Arc::new(oribi_sandbox::NoSecrets),
        peers: Peers::default(),
        clock: Arc::new(SystemClock),
        sink: Arc::new(Stderr),
    });
    let auth = start_auth(&services).await;
    let claims = json!({ "type": "dummy", "dummy": true, "sub": "script", "tenant": "lib" });
    let [old, new] = ["old", "new"].map(|key| Keys::from_secret(key).sign(&claims.to_string()));
    for worker in [0, 1, 0, 1] {
        set_worker_number(worker);
        assert!(module_token(&auth, &old).await.is_some());
        assert_eq!(module_token(&auth, &new).await, None);
    }

    services.keys.replace("new");
    for worker in [0, 1] {
        set_worker_number(worker);
        assert_eq!(module_token(&auth, &old).await, None);
        let minted = module_token(&auth, &new).await.unwrap();
        assert!(Keys::from_secret("new").open(&minted).is_some());
    }
}
