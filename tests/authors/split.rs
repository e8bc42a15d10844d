//! A filter that chooses among a service's groups of instances, shown with `oribi-split`.

use super::*;

/// The service's usual instance says `old`, and that of its group `next` says `new`.
fn with_group(product: &str, config: Value) -> Gateway {
    let old = Backend::saying("old");
    let gateway = proxy_with(&old, product, config);
    let groups = json!({ "next": [Backend::saying("new").url()] });
    gateway.put_service("default", json!({ "urls": [old.url()], "groups": groups })).is(200, "");
    gateway
}

fn sides(gateway: &Gateway) -> Vec<String> {
    let side = |caller: u32| {
        gateway.request("GET", "/").header("x-caller", &caller.to_string()).send().text()
    };
    (0..200).map(side).collect()
}

#[test]
fn a_share_of_callers_goes_to_the_group_and_stays_there_over_a_restart() {
    let config = json!({ "group": "next", "percent": 25, "by": "header:x-caller" });
    let mut gateway = with_group("oribi-split", config);
    let first = sides(&gateway);
    let moved = first.iter().filter(|side| *side == "new").count();
    assert!((30..70).contains(&moved), "{moved}");
    assert_eq!(usage(&gateway, "oribi-split")["counters"]["sent_to_group"], moved);
    gateway.crash_and_restart();
    assert_eq!(sides(&gateway), first);

    let caller = first.iter().position(|side| side == "new").unwrap().to_string();
    let decision = explained(&gateway, json!({ "x-caller": caller }));
    assert!(decision.as_str().unwrap().ends_with(", to the group next"), "{decision}");
}

#[test]
fn a_bad_config_is_refused_by_its_field() {
    let gateway = with_group("oribi-split", json!({ "group": "next", "percent": 100 }));
    for (change, cause) in [
        (json!({ "percent": 101 }), "percent"),
        (json!({ "group": "" }), "group"),
        (json!({ "by": "cookie" }), "by: must be"),
        (json!({ "by": "header:authorization" }), "do not see the header"),
    ] {
        let config = with(json!({ "group": "next", "percent": 0 }), change);
        gateway.put_filter("default", "oribi-split", json!({ "config": config })).is(400, cause);
    }
    gateway.request("GET", "/").send().is(200, "new");
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn a_shadow_s_choice_is_compared_and_not_followed() {
    let gateway = with_group("probe", json!({ "pre": "group-in 2.0.0 next" }));
    gateway.upload("probe-2");
    gateway.enable_filter("default", "probe", json!({ "shadow": "2.0.0", "grants": ["group"] }));
    gateway.request("GET", "/").send().is(200, "old");
    let report = eventually(|| {
        let report = gateway.read("/_/proxy/tenants/default/filters/probe")["shadowReport"].take();
        (report["differed"] == 1).then_some(report)
    });
    assert!(report.to_string().contains("group"), "{report}");

    gateway.enable_filter("default", "probe", json!({ "version": "2.0.0", "shadow": null }));
    gateway.request("GET", "/").send().is(200, "new");
    gateway.enable_filter("default", "probe", json!({ "grants": [] }));
    gateway.request("GET", "/").send().is(503, "`group`");
}
