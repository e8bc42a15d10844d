//! No input may make a parser panic, or break what each function here asserts of it.
//! `scripts/fuzz` builds and runs this, with `FUZZ_TARGET` naming the parser.

#![no_main]
#![allow(dead_code, reason = "private modules of other crates are included whole")]

#[path = "../../host/gateway/src/protocol/okapi/cookies.rs"]
mod cookies;
#[path = "../../host/directory/src/cql/mod.rs"]
mod cql;
#[path = "../../host/gateway/src/listener/framing.rs"]
mod framing;
#[path = "../../host/gateway/src/listener/repair.rs"]
mod repair;
mod requests;
mod upstream;

use std::sync::LazyLock;

use http::{HeaderMap, HeaderValue, header::COOKIE};
use oribi_catalog::{
    InterfaceVersion, Module, ModuleDescriptor, ModuleId, ModuleRef, Pattern, RouteTable, Timing,
};
use serde_json::json;

static TARGET: LazyLock<fn(&[u8])> =
    LazyLock::new(|| match std::env::var("FUZZ_TARGET").as_deref() {
        Ok("requests") => requests::check,
        Ok("answers") => upstream::check,
        Ok("patterns") => |bytes| patterns(&String::from_utf8_lossy(bytes)).unwrap_or_default(),
        Ok("versions") => |bytes| versions(&String::from_utf8_lossy(bytes)),
        Ok("cql") => |bytes| queries(&String::from_utf8_lossy(bytes)),
        Ok("cookies") => cookie_lines,
        Ok("descriptors") => descriptors,
        other => panic!("FUZZ_TARGET is {other:?}"),
    });

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| TARGET(bytes));

/// A pattern and a path, on two lines. The matcher must agree with the obvious, slow one.
fn patterns(text: &str) -> Option<()> {
    fn matches(pattern: &[u8], path: &[u8]) -> bool {
        let before = |bytes: &[u8], end| bytes.iter().take_while(|byte| **byte != end).count();
        match pattern {
            [] => path.is_empty(),
            [b'*', rest @ ..] => (0..=path.len()).any(|taken| matches(rest, &path[taken..])),
            [b'{', ..] => {
                before(path, b'/') > 0
                    && matches(&pattern[before(pattern, b'}') + 1..], &path[before(path, b'/')..])
            }
            [first, rest @ ..] => path.first() == Some(first) && matches(rest, &path[1..]),
        }
    }
    let (written, path) = text.split_once('\n')?;
    let pattern: Pattern = written.parse().ok()?;
    assert!(pattern.capture("id", path).is_none_or(|value| !value.contains('/')));
    (path.len() < 40 && written.matches('*').count() < 5)
        .then(|| assert_eq!(pattern.matches(path), matches(written.as_bytes(), path.as_bytes())))
}

/// One on each line. Their order must be total, since they are the keys of trees.
fn versions(text: &str) {
    let lines = || text.lines().take(4);
    let ids: Vec<ModuleId> = lines().filter_map(|line| line.parse().ok()).collect();
    for (a, b) in ids.iter().flat_map(|a| ids.iter().map(move |b| (a, b))) {
        assert_eq!((a.cmp(b), a.cmp(b).is_eq()), (b.cmp(a).reverse(), a == b));
        assert!(ids.iter().all(|c| !(a < b && b < c) || a < c));
        assert!(a.as_str().parse::<ModuleRef>().is_ok_and(|name| name.names(a)));
    }
    let mut interfaces = lines().filter_map(|line| line.parse::<InterfaceVersion>().ok());
    assert!(interfaces.all(|version| version.satisfies(&version)));
}

fn queries(text: &str) {
    let Ok(mut query) = cql::Cql::parse(text, &["id", "username", "active", "personal.email"])
    else {
        return;
    };
    let records = [
        json!({ "id": "a", "username": "Joe É", "active": true, "personal": { "email": "j@b" } }),
        json!({ "id": "b" }),
    ];
    for record in &records {
        // An index look-up must find all that a scan does.
        let (is_match, candidates) = (query.matches(record) == Ok(true), query.candidates("id"));
        assert!(
            !is_match
                || candidates
                    .is_none_or(|ids| ids.iter().any(|id| record["id"] == id.to_lowercase()))
        );
    }
    assert_eq!(
        query.compare(&records[0], &records[1]),
        query.compare(&records[1], &records[0]).reverse()
    );
}

/// One `Cookie` header on each line. What is removed must be gone, and all else stay.
fn cookie_lines(bytes: &[u8]) {
    let lines =
        bytes.split(|byte| *byte == b'\n').filter_map(|line| HeaderValue::from_bytes(line).ok());
    let headers: HeaderMap = lines.map(|line| (COOKIE, line)).collect();
    let values = |headers: &HeaderMap, name| {
        Vec::from_iter(oribi_http::cookies::cookie_values(headers, name).map(<[u8]>::to_vec))
    };
    let others = values(&headers, "a");
    let for_module = headers.values().filter_map(|line| cookies::for_module(line, true));
    let headers: HeaderMap = for_module.map(|line| (COOKIE, line.into_owned())).collect();
    assert!(
        [cookies::ACCESS_COOKIE, cookies::REFRESH_COOKIE, "oribi-a"]
            .iter()
            .all(|name| values(&headers, name).is_empty())
    );
    assert_eq!(values(&headers, "a"), others);
}

/// One that is accepted must be read back the same from the store, and be safe to use.
fn descriptors(bytes: &[u8]) {
    let Some(descriptor) = oribi_input::from_json::<ModuleDescriptor>(bytes)
        .ok()
        .filter(|read| read.validate_pulled().is_ok())
    else {
        return;
    };
    let stored = serde_json::to_string(&descriptor).unwrap();
    assert_eq!(serde_json::from_str::<ModuleDescriptor>(&stored).unwrap().id, descriptor.id);
    oribi_catalog::lint(std::slice::from_ref(&descriptor));
    for entry in descriptor.handlers() {
        Timing::of(entry).wait_from(chrono::DateTime::UNIX_EPOCH);
    }
    let routes = RouteTable::new(&[(descriptor.id.clone(), Module::new(descriptor))].into());
    let _any_outcome = routes.chain("GET", "/a/b", None);
}
