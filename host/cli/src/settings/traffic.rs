//! The settings for listeners, TLS, shutdown, limits and traces.

use std::{net::SocketAddr, num::NonZeroU32, path::PathBuf, time::Duration};

use clap::value_parser;

use super::address;

#[derive(clap::Args)]
#[command(next_help_heading = "Listening")]
pub struct Listening {
    /// A PEM file with the certificate chain for serving clients over TLS. It needs --tls-key. Both files
    /// are read again when they change.
    #[arg(long, value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,
    /// A PEM file with the private key of the certificate in --tls-cert.
    #[arg(long, value_name = "FILE")]
    pub tls_key: Option<PathBuf>,
    /// A separate address on which to serve TLS. The address of --listen then stays plain HTTP, for
    /// modules. [default: TLS on --listen]
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    pub tls_listen: Option<SocketAddr>,
    /// A separate address for the admin API and the web console, which are then not served on --listen.
    /// It uses TLS if --tls-cert is set and the address is not loopback.
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    pub admin_listen: Option<SocketAddr>,
    /// An extra port that serves only the health probes /readiness and /liveness, like Okapi's
    /// healthPort.
    #[arg(long, value_name = "PORT")]
    pub health_port: Option<u16>,
    /// How long the gateway goes on serving after SIGTERM while its readiness probe fails, so that a load
    /// balancer has time to stop sending requests.
    #[arg(long, value_name = "SECONDS", default_value = "0", value_parser = seconds)]
    pub drain_delay: Duration,
    /// How long requests in progress get to finish at shutdown, once --drain-delay has passed.
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = seconds)]
    pub drain_timeout: Duration,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Limits")]
pub struct Limits {
    /// The most client connections that may be open at once. Further ones get 503.
    #[arg(long, value_name = "COUNT", default_value = "16384")]
    pub max_connections: NonZeroU32,
    /// The most requests that may be in flight at once, in all tenants together. Beyond it, the tenants
    /// that have the most requests get 503.
    #[arg(long, value_name = "COUNT", default_value = "8192")]
    pub max_requests: NonZeroU32,
    /// The most requests that one tenant may have in flight, unless the tenant has a limit of its own.
    /// Further ones get 429.
    #[arg(long, value_name = "COUNT", default_value = "2048")]
    pub tenant_concurrency: NonZeroU32,
    /// The most requests a second that one tenant may receive, unless the tenant has a limit of its own.
    /// Further ones get 429.
    #[arg(long, value_name = "COUNT", default_value = "200000")]
    pub tenant_rate: NonZeroU32,
    /// How deeply modules' calls to each other through the gateway may nest, which stops loops. A deeper
    /// call gets 508.
    #[arg(long, value_name = "COUNT", default_value_t = 32)]
    pub max_call_depth: usize,
    /// The longest request line (method, path and query), measured after percent-encoding. A longer one
    /// gets 414.
    #[arg(long, value_name = "BYTES", default_value_t = 65_536, value_parser = value_parser!(u32).range(256..=65_536))]
    pub max_line_bytes: u32,
    /// The largest size of all of a request's headers together. A request with more gets 431.
    #[arg(long, value_name = "BYTES", default_value_t = 65_536, value_parser = value_parser!(u32).range(256..=1 << 20))]
    pub max_header_bytes: u32,
    /// The largest request body that the gateway holds in memory: that of an admin request, or of a route
    /// whose Okapi routing type buffers the body. A larger one gets 413.
    #[arg(long, value_name = "MIB", default_value_t = 128, value_parser = value_parser!(u16).range(1..=4096))]
    pub max_buffered_mb: u16,
    /// How deeply the JSON in an admin request may nest. Deeper JSON gets 400.
    #[arg(long, value_name = "COUNT", default_value_t = 64, value_parser = value_parser!(u8).range(16..=100))]
    pub max_json_depth: u8,
    /// The most Wasm instances that all filters together may have. Beyond it, idle instances are dropped.
    /// [default: as many as vm.max_map_count allows]
    #[arg(long, value_name = "COUNT", value_parser = value_parser!(u32).range(16..))]
    pub max_instances: Option<u32>,
    /// The largest .wasm file that the gateway accepts as a new filter.
    #[arg(long, value_name = "MIB", default_value_t = 64, value_parser = value_parser!(u16).range(1..=256))]
    pub max_component_mb: u16,
    /// How long a new filter may take to compile. Filters compile one at a time, and the wait for earlier
    /// ones does not count.
    #[arg(long, value_name = "SECONDS", default_value = "600", value_parser = timeout)]
    pub compile_timeout: Duration,
    /// How long a client may take to send a request's line and headers, including the idle time before
    /// them. The connection is then closed.
    #[arg(long, value_name = "SECONDS", default_value = "75", value_parser = timeout)]
    pub head_timeout: Duration,
    /// How long a client may pause while it sends a request's body or reads the response. It then gets
    /// 408, or its connection is closed.
    #[arg(long, value_name = "SECONDS", default_value = "120", value_parser = timeout)]
    pub body_timeout: Duration,
    /// How long a backend may take to start its response. The client then gets 504.
    #[arg(long, value_name = "SECONDS", default_value = "300", value_parser = timeout)]
    pub upstream_timeout: Duration,
    /// How long a module may take to start its response to a call that the gateway itself makes, for an
    /// install or a timer.
    #[arg(long, value_name = "SECONDS", default_value = "14400", value_parser = timeout)]
    pub system_call_timeout: Duration,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Traces")]
pub struct Traces {
    /// The OTLP/HTTP URL of the OpenTelemetry collector to send traces to, such as http://localhost:4318.
    /// [default: OTEL_EXPORTER_OTLP_ENDPOINT]
    #[arg(long, value_name = "URL")]
    pub otlp_endpoint: Option<String>,
    /// The percentage of requests to trace, among those with no traceparent header. For the others, that
    /// header decides. [default: as OTEL_TRACES_SAMPLER says, or else 1]
    #[arg(long, value_name = "PERCENT", value_parser = percentage)]
    pub trace_percent: Option<f64>,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let number = text.parse().ok().filter(|seconds| *seconds <= f64::from(u32::MAX));
    number
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .ok_or("not a number of seconds")
}

pub fn timeout(text: &str) -> Result<Duration, &'static str> {
    Some(seconds(text)?).filter(|time| !time.is_zero()).ok_or("must be more than 0")
}

fn percentage(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|percent| (0.0..=100.0).contains(percent))
        .ok_or("not a number from 0 to 100")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seconds_may_have_a_fraction() {
        assert_eq!(seconds("0.25"), Ok(Duration::from_millis(250)));
    }

    #[test]
    fn negative_and_huge_seconds_are_refused() {
        for text in ["-1", "1e10", "inf", "NaN"] {
            assert_eq!(seconds(text), Err("not a number of seconds"), "{text}");
        }
    }

    #[test]
    fn a_timeout_of_zero_is_refused() {
        assert_eq!(timeout("0"), Err("must be more than 0"));
    }
}
