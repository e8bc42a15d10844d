//! What the access check adds to a tile, with many rules and sessions.

use std::{fs, process::Command};

use crate::support::*;

const ASSETS: usize = 100_000;
const SESSIONS: usize = 10_000;
/// Of each kind. Real viewers ask for many tiles of one image.
const ASSETS_IN_USE: usize = 1000;
const TILES: usize = 50_000;

/// Written straight to the store, since each entry is a commit through the API.
const SEED: &str = r#"
import base64, hashlib, json, sqlite3, sys, time
def put(key, value):
    value = json.dumps(value).encode()
    store.execute("INSERT INTO filter_state VALUES ('museum', 'oribi-iiif', ?, ?, ?, ?)", (key, value, len(key + str(value)), 2**62))
with sqlite3.connect(sys.argv[1]) as store:
    for n in range(int(sys.argv[2])):
        put(f"rule/1/{n:06}", {"asset": f"1/{n:06}", "roles": ["reader"] * (n % 2)})
    now = int(time.time())
    for n in range(int(sys.argv[3])):
        id = base64.urlsafe_b64encode(hashlib.sha256(f"{n:043}".encode()).digest()).decode().rstrip("=")
        put(f"session/{id}", {"roles": ["reader"], "origins": ["https://viewer.example"], "created": now, "checked": now, "expires": now + 3600})
"#;

pub fn tiles() {
    let (gateway, images) = (Gateway::with(&["--workers=1"]), Backend::saying(&"x".repeat(1024)));
    gateway.add_tenant("museum");
    gateway.add_module(
        "museum",
        module("images-1.0.0", json!([handler("GET", "/iiif/*")])),
        &images,
    );
    gateway.enable_filter("museum", "oribi-iiif", json!({}));
    let mut seed = Command::new("python3");
    seed.args(["-c", SEED]).arg(gateway.path("data/oribi.db"));
    assert!(
        seed.args([ASSETS, SESSIONS].map(|count| count.to_string())).status().unwrap().success()
    );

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
