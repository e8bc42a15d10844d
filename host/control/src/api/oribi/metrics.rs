//! `/_/metrics`, in Prometheus' text format. Labels hold only what operators have named.

use std::{
    collections::BTreeSet,
    fmt::{Display, Write},
    sync::Arc,
};

use http::StatusCode;
use oribi_gateway::{
    Tenant,
    telemetry::{diagnostics, metrics::BUCKETS, trace},
};
use oribi_http::Reply;
use oribi_sandbox::{Histogram, Usage};

use crate::{api::call::Call, error::Result};

type Labels<'a> = [(&'a str, &'a str)];

#[derive(Default)]
struct Exposition {
    text: String,
    family: &'static str,
}

impl Exposition {
    fn family(&mut self, name: &'static str, kind: &str, help: &str) -> &mut Self {
        self.family = name;
        let _ = writeln!(self.text, "# HELP oribi_{name} {help}\n# TYPE oribi_{name} {kind}");
        self
    }

    fn sample(&mut self, suffix: &str, labels: &Labels, value: impl Display) {
        let escaped =
            |text: &str| text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
        let labels: Vec<_> =
            labels.iter().map(|(name, value)| format!("{name}=\"{}\"", escaped(value))).collect();
        let _ =
            writeln!(self.text, "oribi_{}{suffix}{{{}}} {value}", self.family, labels.join(","));
    }

    /// `counts` has one more element than `bounds`, for the values above the last bound.
    fn histogram(&mut self, labels: &Labels, bounds: &[f64], counts: &[u64], sum: f64) {
        let mut so_far = 0;
        for (bound, count) in bounds.iter().map(f64::to_string).chain(["+Inf".into()]).zip(counts) {
            so_far += count;
            self.sample("_bucket", &[labels, &[("le", &bound)]].concat(), so_far);
        }
        self.sample("_count", labels, so_far);
        self.sample("_sum", labels, sum);
    }
}

pub async fn get(call: Call) -> Result<Reply> {
    let (snapshot, mut out) = (&*call.snapshot, Exposition::default());
    let tenants: Vec<_> = match call.query.get("tenant") {
        Some(list) => BTreeSet::from_iter(list.split(','))
            .into_iter()
            .filter_map(|id| snapshot.tenants.get(id))
            .collect(),
        None => snapshot.tenants.values().collect(),
    };
    add_requests(&mut out, &tenants);
    add_filters(&mut out, &tenants);
    out.family("instances", "gauge", "A module's instances, by whether they are getting requests.");
    for (module, instances) in snapshot.instances.iter() {
        let ejected = instances.iter().filter(|instance| instance.is_failing()).count();
        out.sample("", &[("module", module), ("state", "ejected")], ejected);
        out.sample("", &[("module", module), ("state", "serving")], instances.len() - ejected);
    }
    let is_up = u8::from(!call.control.cluster.is_store_down());
    out.family("store_up", "gauge", "Whether the store answers.").sample("", &[], is_up);
    out.family("snapshots_total", "counter", "Changes that this node has put into effect.").sample(
        "",
        &[],
        snapshot.number,
    );
    if let Some(health) = call.control.eureka.as_ref().map(|poller| poller.health.lock().clone()) {
        let is_up = u8::from(health.error.is_none() && health.last_read.is_some());
        out.family("eureka_up", "gauge", "Whether the last poll of Eureka's managers worked.")
            .sample("", &[], is_up);
        out.family("eureka_polls_total", "counter", "Polls of the managers, failed ones included.")
            .sample("", &[], health.polls);
        out.family(
            "eureka_problems",
            "gauge",
            "The managers' tenants and modules that are not served.",
        )
        .sample("", &[], health.problems.len());
    }
    for (name, help, dropped) in [
        (
            "access_lines_dropped_total",
            "Lines lost to a blocked stdout.",
            snapshot.services.sink.dropped_access_lines(),
        ),
        (
            "log_lines_dropped_total",
            "Lines lost to a blocked stderr.",
            diagnostics::dropped_lines(),
        ),
        ("spans_dropped_total", "Spans that did not reach the collector.", trace::dropped_spans()),
    ] {
        out.family(name, "counter", help).sample("", &[], dropped);
    }
    Ok(Reply::new(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", out.text))
}

fn add_requests(out: &mut Exposition, tenants: &[&Arc<Tenant>]) {
    let readings = tenants.iter().flat_map(|tenant| {
        tenant
            .runtime
            .metrics
            .read()
            .into_iter()
            .map(|(module, reading)| (&*tenant.id, module, reading))
    });
    let readings: Vec<_> = readings.collect();
    out.family("requests_total", "counter", "Clients' requests, by the class of their status.");
    for (tenant, module, reading) in &readings {
        for (class, count) in (1..).zip(reading.by_class).filter(|(_, count)| *count > 0) {
            out.sample(
                "",
                &[("tenant", tenant), ("module", module), ("status", &format!("{class}xx"))],
                count,
            );
        }
    }
    out.family("request_duration_seconds", "histogram", "From arrival to the end of the response.");
    for (tenant, module, reading) in &readings {
        let labels = [("tenant", *tenant), ("module", module)];
        let bounds = BUCKETS.map(|bound| bound.as_secs_f64());
        out.histogram(&labels, &bounds, &reading.by_bucket, reading.time.as_secs_f64());
    }
    out.family(
        "requests_in_flight",
        "gauge",
        "Requests that count towards the tenant's concurrency.",
    );
    for tenant in tenants {
        out.sample("", &[("tenant", &tenant.id)], tenant.runtime.admission.in_flight());
    }
}

fn add_filters(out: &mut Exposition, tenants: &[&Arc<Tenant>]) {
    let usages = tenants.iter().flat_map(|tenant| {
        let loaded = tenant
            .bindings
            .iter()
            .filter_map(|binding| Some((binding.id.product(), binding.filter.as_ref().ok()?)));
        loaded.map(|(product, filter)| {
            ([("tenant", &*tenant.id), ("filter", product)], filter.usage())
        })
    });
    let usages: Vec<_> = usages.collect();
    let mut family = |name, kind, help, value: fn(&Usage) -> f64| {
        out.family(name, kind, help);
        usages.iter().for_each(|(labels, usage)| out.sample("", labels, value(usage)));
    };
    family("filter_calls_total", "counter", "Calls of a filter's hooks.", |usage| {
        usage.calls as f64
    });
    family("filter_seconds_total", "counter", "Their time, waiting included.", |usage| {
        usage.seconds
    });
    family("filter_failures_total", "counter", "Calls that gave no decision.", |usage| {
        usage.failures as f64
    });
    family("filter_traps_total", "counter", "Failures by a trap or a limit.", |usage| {
        usage.traps as f64
    });
    family("filter_memory_bytes", "gauge", "The memory of its instances.", |usage| {
        usage.memory_bytes as f64
    });
    family("filter_cache_bytes", "gauge", "The size of its cache.", |usage| {
        usage.cache_bytes as f64
    });
    family("filter_counts", "gauge", "How many counts it has in memory.", |usage| {
        usage.counts as f64
    });
    out.family("filter_gauge", "gauge", "The filter's own gauges, of which it has up to 64.");
    for ([tenant, filter], usage) in &usages {
        for (name, value) in &usage.gauges {
            out.sample("", &[*tenant, *filter, ("name", name)], value);
        }
    }
    out.family("filter_histogram", "histogram", "The filter's own histograms, up to 64.");
    for ([tenant, filter], usage) in &usages {
        for (name, Histogram { bounds, counts, sum, .. }) in &usage.histograms {
            out.histogram(&[*tenant, *filter, ("name", name)], bounds, counts, *sum);
        }
    }
    out.family(
        "filter_counter_total",
        "counter",
        "The filter's own counters, of which it has up to 64.",
    );
    for ([tenant, filter], usage) in &usages {
        usage
            .counters
            .iter()
            .for_each(|(name, count)| out.sample("", &[*tenant, *filter, ("name", name)], count));
    }
}
