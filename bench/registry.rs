//! Planning and listing with a large registry.

use std::time::{Duration, Instant};

use crate::support::*;

const PRODUCTS: usize = 100;

/// Each product has 20 routes, and requires the five before it.
fn descriptor(product: usize, version: usize) -> Value {
    let interface = |product: usize, minor: usize| {
        json!({
            "id": format!("i{product}"),
            "version": format!("1.{minor}"),
        })
    };
    let handlers: Value =
        (0..20).map(|route| handler("GET", &format!("/p{product}/r{route}/{{id}}"))).collect();
    json!({
        "id": format!("mod-p{product}-1.{version}.0"),
        "name": format!("Product {product}"),
        "provides": [with(interface(product, version), json!({ "handlers": handlers }))],
        "requires": Value::from_iter((product.saturating_sub(5)..product).map(|used| interface(used, 0))),
    })
}

fn median_time(request: impl Fn() -> Message) -> Duration {
    let mut times = [(); 9].map(|()| {
        let start = Instant::now();
        request().is(200, "");
        start.elapsed()
    });
    times.sort();
    times[times.len() / 2]
}

pub fn run() {
    for versions in [30, 300] {
        let gateway = Gateway::start();
        gateway.add_tenant("lib");
        for version in 0..versions {
            gateway
                .admin(
                    "POST",
                    "/_/proxy/import/modules",
                    (0..PRODUCTS).map(|product| descriptor(product, version)).collect(),
                )
                .is(204, "");
        }
        // Naming only the last product makes the resolver find the other 99.
        let plan = || gateway.install("lib", "simulate=true", &["mod-p99"]);
        assert_eq!(field(&plan().json(), "id").len(), PRODUCTS);
        let list = || gateway.admin("GET", "/_/proxy/modules", Value::Null);
        println!(
            "{} descriptors: plan {:.1?}, list {:.1?}",
            versions * PRODUCTS,
            median_time(plan),
            median_time(list)
        );
    }
}
