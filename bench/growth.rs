//! What it costs to set up many tenants.

use std::{fs, time::Instant};

use crate::{
    memory::with_the_platform,
    support::{commands::run, *},
};

pub fn apply() {
    for (count, has_all_modules) in [(30, false), (300, false), (30, true), (300, true)] {
        let Some((gateway, mut modules)) = with_the_platform(&Backend::saying("")) else { return };
        modules.retain(|id| match has_all_modules {
            true => !id.starts_with("mod-authtoken"),
            false => id.starts_with("mod-configuration"),
        });
        let tenant =
            json!({ "modules": modules, "filters": { "oribi-auth": {}, "oribi-log": {} } });
        let tenants =
            Value::from_iter((0..count).map(|number| (format!("lib{number}"), tenant.clone())));
        fs::write(gateway.path("gateway.json"), json!({ "tenants": tenants }).to_string()).unwrap();
        let [first, again] = ["Changes made", "Nothing to change"].map(|summary| {
            let start = Instant::now();
            run(&gateway, "apply gateway.json").is(0, summary);
            start.elapsed()
        });
        println!(
            "{count} tenants with {} modules: {first:.2?}, and {again:.2?} with nothing to change",
            modules.len()
        );
    }
}

pub fn enabling_the_directory() {
    const TENANTS: u32 = 30;
    let Some((mut gateway, mut ids)) = with_the_platform(&Backend::saying("")) else { return };
    // The directory takes the place of these, and of those that need more of them than it has.
    let replaced = [
        "mod-authtoken",
        "mod-consortia",
        "mod-login",
        "mod-permissions",
        "mod-users",
        "mod-users-bl",
    ];
    ids.retain(|id| {
        !replaced.iter().any(|product| {
            id.strip_prefix(product).is_some_and(|rest| rest[1..].starts_with(char::is_numeric))
        })
    });
    let tenants = Vec::from_iter((0..TENANTS).map(|number| format!("lib{number}")));
    for tenant in &tenants {
        gateway.add_tenant(tenant);
        gateway
            .install(
                tenant,
                "invoke=false&depCheck=false",
                &Vec::from_iter(ids.iter().map(String::as_str)),
            )
            .is(200, "");
    }
    // A restart folds the write-ahead log into the file.
    let store_bytes = |gateway: &mut Gateway| {
        gateway.restart_with(&[]);
        fs::metadata(gateway.path("data/oribi.db")).unwrap().len()
    };
    let (bytes_before, cpu_before) = (store_bytes(&mut gateway), gateway.cpu_time());
    for tenant in &tenants {
        gateway.install(tenant, "depCheck=false", &["oribi-directory"]).is(200, "");
    }
    let cpu = (gateway.cpu_time() - cpu_before) / TENANTS;
    let permissions =
        gateway.request("GET", "/perms/permissions?limit=0").tenant("lib0").send().json();
    let kilobytes = (store_bytes(&mut gateway) - bytes_before) / u64::from(TENANTS) / 1000;
    println!(
        "{} modules with {} permissions: {cpu:.0?} of CPU and {kilobytes} KB of store for each of {TENANTS} tenants",
        ids.len(),
        permissions["totalRecords"]
    );
}
