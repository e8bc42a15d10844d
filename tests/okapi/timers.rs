//! Timers and their patches.

use crate::support::*;

fn with_timers(id: &str, timers: Value) -> Value {
    json!({ "id": id, "provides": [system_interface("_timer", "1.0", timers)] })
}

fn timer(path: &str, timing: Value) -> Value {
    with(
        json!({ "methods": ["PUT", "GET"], "pathPattern": path, "modulePermissions": ["b.get"] }),
        timing,
    )
}

#[test]
fn a_timer_fires_again_and_again_with_its_module_permissions() {
    let (gateway, backend) = (Gateway::start(), Backend::new(|_| respond(500, &[], "")));
    gateway.add_tenant("lib");
    gateway.enable_filter("lib", "oribi-auth", json!({}));
    let timers = json!([
        timer("/off", json!({ "delay": "0", "unit": "second" })),
        timer("/tick", json!({ "delay": 20, "unit": "millisecond" }))
    ]);
    gateway.add_module("lib", with_timers("a-1.0.0", timers), &backend);
    for _ in 0..3 {
        let call = eventually(|| backend.take().pop());
        assert_eq!(
            (&*call.method, call.path(), call.header("x-okapi-tenant")),
            ("PUT", "/tick", Some("lib"))
        );
        assert_eq!(
            claims(call.header("x-okapi-token").unwrap())["extra_permissions"],
            json!(["b.get"])
        );
    }
    gateway.request("PUT", "/tick").tenant("lib").send().is(404, "No suitable module");
}

#[test]
fn a_patch_changes_only_the_timing_and_lasts_as_long_as_its_timer() {
    let (mut gateway, backend) = (Gateway::start(), Backend::saying(""));
    gateway.add_tenant("lib");
    let yearly =
        timer("/tick", json!({ "schedule": { "cron": "0 3 1 1 *", "zone": "Europe/Berlin" } }));
    gateway.register(with_timers("mod_a-2.0.0", json!([yearly])), &backend);
    gateway.add_module("lib", with_timers("mod_a-1.0.0", json!([yearly])), &backend);
    let (all, one) = ("/_/proxy/tenants/lib/timers", "/_/proxy/tenants/lib/timers/mod_a_0");
    let declared = json!({ "id": "mod_a_0", "routingEntry": yearly, "modified": false });
    assert_eq!(gateway.read(all), json!([declared]));
    for id in ["mod_a_1", "mod_a", "_", "mod_a_x"] {
        gateway.admin("PATCH", &format!("{all}/{id}"), json!({})).is(404, id);
    }

    let often = json!({ "unit": "millisecond", "delay": "20" });
    let patch = json!({
        "id": "mod_a_0",
        "routingEntry": with(often.clone(), json!({
            "pathPattern": "/evil",
            "modulePermissions": ["all"],
        })),
    });
    gateway.admin("PATCH", all, patch).is(204, "");
    gateway.install("lib", "", &["mod_a-2.0.0"]).is(200, "");
    gateway.crash_and_restart();
    assert_eq!(
        gateway.read(one),
        json!({ "id": "mod_a_0", "routingEntry": timer("/tick", often.clone()), "modified": true })
    );
    backend.take();
    assert_eq!(eventually(|| backend.take().pop()).path(), "/tick");

    gateway.admin("PATCH", one, json!({})).is(204, "");
    assert_eq!(gateway.read(one), declared);
    gateway.admin("PATCH", one, often).is(204, "");
    gateway.install("lib", "", &["-mod_a"]).is(200, "");
    gateway.install("lib", "", &["mod_a"]).is(200, "");
    assert_eq!(gateway.read(one), declared);
}

#[test]
#[ignore = "needs up to a minute, for the clock to reach a cron's time"]
fn a_cron_timer_fires_on_the_minute() {
    let (gateway, backend) = (Gateway::with(&["--timer-wait-extra=0"]), Backend::saying(""));
    let next_minute = (now() / 60 + 1) * 60;
    let every_minute =
        timer("/tick", json!({ "schedule": { "cron": "* * * * *", "zone": "Asia/Kathmandu" } }));
    gateway.add_module("supertenant", with_timers("a-1.0.0", json!([every_minute])), &backend);
    while backend.connections() == 0 {
        assert!(now() < next_minute + 90, "it never fired");
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
    assert!(now() + 1 >= next_minute, "it fired early");
}
