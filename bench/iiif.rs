//! What the access check adds to a tile, with many rules and sessions.

use std::fs;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD as BASE64};
use sha2::{Digest, Sha256};

use crate::support::*;

const ASSETS: usize = 100_000;
const SESSIONS: usize = 10_000;
/// How many assets of each kind the benchmark asks for. Real viewers ask for many tiles of one image.
const ASSETS_IN_USE: usize = 1000;
const TILES: usize = 50_000;

/// Writes the rules and sessions straight to the store, since the API would commit each one separately.
fn seed(gateway: &Gateway) {
    let rule = |number: usize| {
        let (asset, roles) = (format!("1/{number:06}"), vec!["reader"; number % 2]);
        (format!("rule/{asset}"), json!({ "asset": asset, "roles": roles }))
    };
    let session = |number: usize| {
        let id = BASE64.encode(Sha256::digest(format!("{number:043}")));
        let times = json!({ "created": now(), "checked": now(), "expires": now() + 3600 });
        let rights = json!({ "roles": ["reader"], "origins": ["https://viewer.example"] });
        (format!("session/{id}"), with(rights, times))
    };
    let write = |(key, value): (String, Value)| oribi_store::Write::FilterEntry {
        tenant: "museum".into(),
        product: "oribi-iiif",
        key,
        entry: Some(oribi_store::Entry { value: value.to_string().into(), expires_ms: i64::MAX }),
    };
    let writes: Vec<_> =
        (0..ASSETS).map(rule).chain((0..SESSIONS).map(session)).map(write).collect();
    with_store(&gateway.path(""), async |store| store.commit(&writes).await.unwrap());
}

pub fn tiles() {
    let (gateway, images) = (Gateway::with(&["--workers=1"]), Backend::saying(&"x".repeat(1024)));
    gateway.add_tenant("museum");
    gateway.add_module(
        "museum",
        module("images-1.0.0", json!([handler("GET", "/iiif/*")])),
        &images,
    );
    gateway.enable_filter("museum", "oribi-iiif", json!({}));
    seed(&gateway);

    let last_write =
        || fs::metadata(gateway.path("data/oribi.db-wal")).unwrap().modified().unwrap();
    let (before, mut connection) = (last_write(), gateway.connect());
    let mut cpu_per_tile = |is_restricted: bool| {
        let start = gateway.cpu_time();
        for number in 0..TILES {
            let asset = fastrand::usize(..ASSETS_IN_USE) * (ASSETS / ASSETS_IN_USE)
                + usize::from(is_restricted);
            let tile = gateway.request(
                "GET",
                &format!("/iiif/museum/1/{asset:06}/0,0,512,512/256,/0/default.jpg"),
            );
            let cookie = format!("oribi-auth2-museum={:043}", number % SESSIONS);
            tile.header("cookie", &cookie).send_on(&mut connection).is(200, "");
        }
        images.take();
        (gateway.cpu_time() - start).as_secs_f64() * 1e6 / TILES as f64
    };
    let mut rounds = [(); 5].map(|()| (cpu_per_tile(false), cpu_per_tile(true)));
    println!("open and authorised, in µs of CPU, by round: {rounds:.1?}");
    rounds.sort_by(|a, b| (a.1 / a.0).total_cmp(&(b.1 / b.0)));
    println!(
        "median ratio {:.2}; the store was written to: {}",
        rounds[2].1 / rounds[2].0,
        last_write() != before
    );
}
