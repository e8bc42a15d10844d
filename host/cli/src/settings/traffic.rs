//! The settings of the data path: TLS, limits, shutdown and traces.

use std::{net::SocketAddr, num::NonZeroU32, path::PathBuf, time::Duration};

use clap::value_parser;

use super::address;

#[derive(clap::Args)]
#[command(next_help_heading = "Listening")]
pub struct Listening {
    /// A certificate chain in PEM. It and its key are read again when they change.
    #[arg(long, value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,
    /// The certificate's private key in PEM.
    #[arg(long, value_name = "FILE")]
    pub tls_key: Option<PathBuf>,
    /// Serve TLS here, and keep --listen plain for modules. [default: TLS on --listen]
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    pub tls_listen: Option<SocketAddr>,
    /// Serve the admin API and the console here, and not on --listen. It has TLS if there is a
    /// certificate and the address is not loopback.
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    pub admin_listen: Option<SocketAddr>,
    /// Serve /readiness and /liveness on this port too, as Okapi's healthPort does.
    #[arg(long, value_name = "PORT")]
    pub health_port: Option<u16>,
    /// How long to go on serving after SIGTERM, while not ready.
    #[arg(long, value_name = "SECONDS", default_value = "0", value_parser = seconds)]
    pub drain_delay: Duration,
    /// How long requests in progress then get to finish.
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = seconds)]
    pub drain_timeout: Duration,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Limits")]
pub struct Limits {
    /// Clients' connections. Further ones get 503.
    #[arg(long, value_name = "COUNT", default_value = "16384")]
    pub max_connections: NonZeroU32,
    /// Requests in flight. Beyond it, the tenants that have the most get 503.
    #[arg(long, value_name = "COUNT", default_value = "8192")]
    pub max_requests: NonZeroU32,
    /// A tenant's requests in flight, unless it has a limit of its own. Further ones get 429.
    #[arg(long, value_name = "COUNT", default_value = "2048")]
    pub tenant_concurrency: NonZeroU32,
    /// The same for its requests in a second.
    #[arg(long, value_name = "COUNT", default_value = "200000")]
    pub tenant_rate: NonZeroU32,
    /// How deep modules' calls to each other may nest.
    #[arg(long, value_name = "COUNT", default_value_t = 32)]
    pub max_call_depth: usize,
    /// The longest request line, after percent-encoding.
    #[arg(long, value_name = "BYTES", default_value_t = 65_536, value_parser = value_parser!(u32).range(256..=65_536))]
    pub max_line_bytes: u32,
    /// All headers of a request together.
    #[arg(long, value_name = "BYTES", default_value_t = 65_536, value_parser = value_parser!(u32).range(256..=1 << 20))]
    pub max_header_bytes: u32,
    /// An admin request's body, or one that a routing type holds in memory.
    #[arg(long, value_name = "MIB", default_value_t = 128, value_parser = value_parser!(u16).range(1..=4096))]
    pub max_buffered_mb: u16,
    /// How deep the JSON of an admin request may nest.
    #[arg(long, value_name = "COUNT", default_value_t = 64, value_parser = value_parser!(u8).range(16..=100))]
    pub max_json_depth: u8,
    /// The instances of all filters. Beyond it, idle ones are dropped. [default: as many as vm.max_map_count allows]
    #[arg(long, value_name = "COUNT", value_parser = value_parser!(u32).range(16..))]
    pub max_instances: Option<u32>,
    /// A new filter's file.
    #[arg(long, value_name = "MIB", default_value_t = 64, value_parser = value_parser!(u16).range(1..=256))]
    pub max_component_mb: u16,
    /// How long a new filter may take to compile, once the earlier ones are done.
    #[arg(long, value_name = "SECONDS", default_value = "600", value_parser = timeout)]
    pub compile_timeout: Duration,
    /// How long a client may take over a request's head, idle time before it included.
    #[arg(long, value_name = "SECONDS", default_value = "75", value_parser = timeout)]
    pub head_timeout: Duration,
    /// How long a client may pause in sending its body, or in reading the answer.
    #[arg(long, value_name = "SECONDS", default_value = "120", value_parser = timeout)]
    pub body_timeout: Duration,
    /// How long a backend may take to start its answer.
    #[arg(long, value_name = "SECONDS", default_value = "300", value_parser = timeout)]
    pub upstream_timeout: Duration,
    /// The same, for the calls of installs and timers.
    #[arg(long, value_name = "SECONDS", default_value = "14400", value_parser = timeout)]
    pub system_call_timeout: Duration,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Traces")]
pub struct Traces {
    /// An OpenTelemetry collector's OTLP/HTTP address, such as http://localhost:4318.
    /// [default: OTEL_EXPORTER_OTLP_ENDPOINT]
    #[arg(long, value_name = "URL")]
    pub otlp_endpoint: Option<String>,
    /// The share of requests to trace, of those that bring no traceparent.
    /// [default: as OTEL_TRACES_SAMPLER says, or else 1]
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
