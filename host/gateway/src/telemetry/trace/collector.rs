//! Where spans go. The `opentelemetry` crates encode them, read most `OTEL_*` variables, and retry.

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use http::{Request, Response};
use opentelemetry::Key;
use opentelemetry_http::{HttpClient, HttpError};
use opentelemetry_otlp::{
    ExporterBuildError, Protocol, RetryPolicy, SpanExporter, WithExportConfig, WithHttpConfig,
};
use opentelemetry_sdk::{Resource, resource::EnvResourceDetector, trace::SpanExporter as _};
use oribi_http::Payload;

use crate::upstream::{self, BadUrl, Endpoint};

/// The time for one try. `OTEL_EXPORTER_OTLP_TIMEOUT` is the time in which new tries may begin.
const TRY_TIME: Duration = Duration::from_secs(10);
const MAX_RETRIES: usize = 8;
const MAX_ANSWER_BYTES: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error("{0}: {1}")]
    BadUrl(&'static str, BadUrl),
    #[error("{0}: `{1}` is not supported. Use {2}")]
    Unsupported(&'static str, String, &'static str),
    #[error("the OTEL_* variables are faulty: {0}")]
    Exporter(#[from] ExporterBuildError),
}

/// The first of these variables that is set, with its name. An empty one counts as unset.
pub(super) fn variable(names: &[&'static str]) -> Option<(&'static str, String)> {
    let value = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
    names.iter().find_map(|name| Some((*name, value(name)?)))
}

/// The exporter for the collector at `chosen_url`, or else for the one that the variables name.
pub(super) fn exporter(chosen_url: Option<&str>) -> Result<Option<SpanExporter>, SetupError> {
    let Some((source, url)) = traces_url(chosen_url) else { return Ok(None) };
    let bad_url = |error| SetupError::BadUrl(source, error);
    url.parse::<Endpoint>().map_err(bad_url)?;
    let origin = url.parse().map_err(|_| BadUrl).and_then(|url| Endpoint::origin_of(&url));
    let mut exporter = SpanExporter::builder()
        .with_http()
        .with_http_client(Client(origin.map_err(bad_url)?))
        .with_endpoint(url)
        .with_protocol(protocol(chosen_url.is_some())?)
        .with_retry_policy(RetryPolicy::recommended().with_max_retries(MAX_RETRIES))
        .build()?;
    exporter.set_resource(&resource());
    Ok(Some(exporter))
}

/// The URL that spans are posted to, and the name of the setting that gave it.
fn traces_url(chosen_url: Option<&str>) -> Option<(&'static str, String)> {
    let below = |base: &str| format!("{}/v1/traces", base.trim_end_matches('/'));
    if let Some(base) = chosen_url {
        return Some(("--otlp-endpoint", below(base)));
    }
    let is = |name, value| variable(&[name]).is_some_and(|set| set.1.eq_ignore_ascii_case(value));
    if is("OTEL_SDK_DISABLED", "true") || is("OTEL_TRACES_EXPORTER", "none") {
        return None;
    }
    variable(&["OTEL_EXPORTER_OTLP_TRACES_ENDPOINT"]).or_else(|| {
        variable(&["OTEL_EXPORTER_OTLP_ENDPOINT"]).map(|(name, base)| (name, below(&base)))
    })
}

fn protocol(has_chosen_url: bool) -> Result<Protocol, SetupError> {
    match variable(&["OTEL_EXPORTER_OTLP_TRACES_PROTOCOL", "OTEL_EXPORTER_OTLP_PROTOCOL"]) {
        Some((_, name)) if name == "http/protobuf" => Ok(Protocol::HttpBinary),
        Some((_, name)) if name == "http/json" => Ok(Protocol::HttpJson),
        _ if has_chosen_url => Ok(Protocol::HttpJson),
        Some((source, name)) => {
            Err(SetupError::Unsupported(source, name, "http/protobuf or http/json"))
        }
        None => Ok(Protocol::HttpBinary),
    }
}

fn resource() -> Resource {
    let attributes = Resource::builder_empty().with_detector(Box::new(EnvResourceDetector::new()));
    let name = variable(&["OTEL_SERVICE_NAME"]).map(|(_, name)| name.into());
    let name = name.or_else(|| attributes.build().get(&Key::new("service.name")));
    Resource::builder().with_service_name(name.unwrap_or("oribi".into())).build()
}

/// The gateway's own HTTP client, so that a collector's certificate is trusted as a module's is.
#[derive(Debug)]
struct Client(Endpoint);

#[async_trait]
impl HttpClient for Client {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let exchange = async {
            let mut reply = upstream::send(&self.0, request.map(Payload::whole), TRY_TIME).await?;
            let mut response = Response::new(reply.body.read(MAX_ANSWER_BYTES).await?);
            (*response.status_mut(), *response.headers_mut()) = (reply.status, reply.headers);
            Ok(response)
        };
        tokio::time::timeout(TRY_TIME, exchange).await?
    }
}
