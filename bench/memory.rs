//! The gateway's resident memory under large bodies, under churn, and with many tenants.

use std::{
    fs,
    io::{self, Read},
};

use crate::support::*;

pub const GIB: u64 = 1 << 30;

/// A field of the gateway's `/proc/PID/status`, in MB.
pub fn megabytes(gateway: &Gateway, key: &str) -> f64 {
    let status = fs::read_to_string(format!("/proc/{}/status", gateway.pid())).unwrap();
    let kibibytes: f64 = status
        .lines()
        .find_map(|line| line.strip_prefix(key)?.split_whitespace().next()?.parse().ok())
        .unwrap();
    kibibytes * 1024.0 / 1e6
}

/// Resets the kernel's record of the peak memory to the resident memory, and returns that.
pub fn reset_peak(gateway: &Gateway) -> f64 {
    fs::write(format!("/proc/{}/clear_refs", gateway.pid()), "5").unwrap();
    megabytes(gateway, "VmRSS:")
}

pub fn streaming() {
    let backend = Backend::raw(|mut connection| {
        while let Some(request) = connection.head() {
            let size = connection.copy_body(&request, &mut io::sink()).unwrap();
            connection.write(format!("HTTP/1.1 200 OK\r\ncontent-length: {size}\r\n\r\n"));
            io::copy(&mut io::repeat(b'a').take(size), connection.0.get_mut()).unwrap();
        }
    });
    let gateway = Gateway::in_front_of(&backend, &[]);
    for filter in ["oribi-auth", "oribi-log"] {
        gateway.enable_filter("lib", filter, json!({}));
    }
    gateway.get("/").send().is(200, "");
    let before = reset_peak(&gateway);

    let mut connection = gateway.connect();
    connection.write(
        gateway
            .request("PUT", "/")
            .tenant("lib")
            .header("content-length", &GIB.to_string())
            .bytes(),
    );
    io::copy(&mut io::repeat(b'a').take(GIB), connection.0.get_mut()).unwrap();
    let response = connection.head().unwrap();
    assert_eq!(connection.copy_body(&response, &mut io::sink()).unwrap(), GIB);
    println!(
        "1 GiB up, 1 GiB down: {before:.1} MB before, peak {:.1} MB higher",
        megabytes(&gateway, "VmHWM:") - before
    );
}

pub fn reloading() {
    let gateway = Gateway::in_front_of(&Backend::raw(serve_empty), &["--dev"]);
    let component = fs::read(component("redact")).unwrap();
    for round in 1..=1000 {
        // A custom section makes each round's bytes new, so that each is compiled.
        let bytes = [&component[..], &[0, 5, 4], format!("{round:04}").as_bytes()].concat();
        gateway.request("POST", "/_/filters").body(bytes).send().is(201, "");
        gateway.get("/").send().is(200, "");
        gateway.enable_filter(
            "lib",
            "redact",
            json!({ "config": { "fields": [round.to_string()] }, "grants": ["body"] }),
        );
        gateway.get("/").send().is(200, "");
        if round % 200 == 0 {
            println!(
                "after {round} reloads and reconfigurations: {:.1} MB",
                megabytes(&gateway, "VmRSS:")
            );
        }
    }
}

/// A gateway that knows the modules of a real FOLIO platform, and their ids.
pub fn with_the_platform(backend: &Backend) -> Option<(Gateway, Vec<String>)> {
    let (descriptors, gateway) = (json!(shared_platform()?), Gateway::start());
    gateway.admin("POST", "/_/proxy/import/modules", descriptors.clone()).is(204, "");
    let ids = field(&descriptors, "id");
    ids.iter().for_each(|id| gateway.add_instance(id, &backend.url()));
    Some((gateway, ids))
}

/// Tenants that each have all the modules of a real platform, and have each served a request.
pub fn platform() {
    let Some((mut gateway, ids)) = with_the_platform(&Backend::raw(serve_empty)) else { return };
    let mut tenants = Vec::new();
    for count in [30, 300] {
        while tenants.len() < count {
            let tenant = format!("lib{}", tenants.len());
            gateway.add_tenant(&tenant);
            gateway
                .install(&tenant, "invoke=false", &Vec::from_iter(ids.iter().map(String::as_str)))
                .is(200, "");
            tenants.push(tenant);
        }
        let serve_all = |gateway: &Gateway| {
            for tenant in &tenants {
                gateway.request("GET", "/users").tenant(tenant).send().is(200, "");
            }
            megabytes(gateway, "VmRSS:")
        };
        let after_installs = serve_all(&gateway);
        gateway.restart_with(&[]);
        println!(
            "{count} tenants: {after_installs:.1} MB, and {:.1} MB after a restart",
            serve_all(&gateway)
        );
    }
}

pub fn serve_empty(mut connection: Connection) {
    while connection.head().is_some() {
        connection.write(respond(200, &[], ""));
    }
}
