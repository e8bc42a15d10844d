//! OpenTelemetry spans. A request that is not sampled costs nothing.

mod collector;
mod sampling;

use std::{
    mem,
    sync::{
        OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, SystemTime},
};

use http::{HeaderMap, HeaderName, HeaderValue};
pub(crate) use opentelemetry::trace::SpanKind as Kind;
use opentelemetry::{
    InstrumentationScope, KeyValue,
    trace::{SpanContext, Status, TraceFlags, TraceState},
};
use opentelemetry_otlp::SpanExporter;
use opentelemetry_sdk::trace::{SpanData, SpanExporter as _};
use oribi_sandbox::TraceContext;
use parking_lot::Mutex;

pub use self::collector::SetupError;
use self::sampling::Sampler;
use crate::upstream::RequestHead;

const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");
const MAX_WAITING: usize = 8192;
const MAX_BATCH: usize = 512;
const MAX_ATTRIBUTE_BYTES: usize = 256;
const EXPORT_INTERVAL: Duration = Duration::from_secs(1);

static TRACER: OnceLock<Tracer> = OnceLock::new();

/// Samples and exports spans. It has its own queue, since the SDK's does not report how many spans it
/// dropped.
struct Tracer {
    sampler: Sampler,
    waiting: Mutex<Vec<SpanData>>,
    dropped: AtomicU64,
    export: tokio::sync::Mutex<Export>,
}

struct Export {
    exporter: SpanExporter,
    has_failed: bool,
}

/// An open span, which ends and is queued for export when it is dropped.
pub(crate) struct Span {
    pub context: TraceContext,
    pub name: String,
    pub is_error: bool,
    parent: Option<u64>,
    kind: Kind,
    start: SystemTime,
    attributes: Vec<KeyValue>,
}

/// Turns tracing on for the process, if it has a collector. What is not given here comes from the
/// `OTEL_*` variables. `ratio` is for requests whose caller has not decided.
pub fn start(collector_url: Option<&str>, ratio: Option<f64>) -> Result<(), SetupError> {
    let Some(exporter) = collector::exporter(collector_url)? else { return Ok(()) };
    let tracer = Tracer {
        sampler: Sampler::new(ratio)?,
        waiting: Mutex::default(),
        dropped: 0.into(),
        export: Export { exporter, has_failed: false }.into(),
    };
    if TRACER.set(tracer).is_ok() {
        tokio::spawn(async {
            loop {
                tokio::time::sleep(EXPORT_INTERVAL).await;
                flush().await;
            }
        });
    }
    Ok(())
}

pub async fn flush() {
    let Some(tracer) = TRACER.get() else { return };
    let mut export = tracer.export.lock().await;
    let mut spans = mem::take(&mut *tracer.waiting.lock());
    while !spans.is_empty() {
        let count = spans.len().min(MAX_BATCH);
        let outcome = export.exporter.export(spans.drain(..count).collect()).await;
        let had_failed = mem::replace(&mut export.has_failed, outcome.is_err());
        if let Err(error) = outcome {
            tracer.dropped.fetch_add(count as u64, Relaxed);
            if !had_failed {
                tracing::warn!(
                    "spans are dropped, since the collector does not take them: {error}"
                );
            }
        }
    }
}

pub fn dropped_spans() -> u64 {
    TRACER.get().map_or(0, |tracer| tracer.dropped.load(Relaxed))
}

impl Span {
    fn new(trace_id: u128, parent: Option<u64>, kind: Kind, name: String) -> Box<Self> {
        let context = TraceContext { trace_id, span_id: fastrand::u64(1..) };
        Box::new(Self {
            context,
            name,
            is_error: false,
            parent,
            kind,
            start: SystemTime::now(),
            attributes: Vec::new(),
        })
    }

    /// The span of a client's request, if that is to be traced.
    pub fn of_request(headers: &HeaderMap) -> Option<Box<Self>> {
        let (trace_id, parent) = TRACER.get()?.sampler.sample(headers)?;
        Some(Self::new(trace_id, parent, Kind::Server, String::new()))
    }

    pub fn below(parent: TraceContext, kind: Kind, name: String) -> Box<Self> {
        Self::new(parent.trace_id, Some(parent.span_id), kind, name)
    }

    pub fn note(&mut self, key: &'static str, text: &str) {
        let text = &text[..text.floor_char_boundary(MAX_ATTRIBUTE_BYTES)];
        self.attributes.push(KeyValue::new(key, text.to_owned()));
    }

    pub fn note_status(&mut self, status: u16) {
        self.is_error |= status >= 500;
        self.attributes.push(KeyValue::new("http.response.status_code", i64::from(status)));
    }

    /// Makes this the parent of whatever the receiver traces.
    pub fn pass_on(&self, head: &mut RequestHead) {
        let TraceContext { trace_id, span_id } = self.context;
        if let Ok(value) = HeaderValue::try_from(format!("00-{trace_id:032x}-{span_id:016x}-01")) {
            head.replace(TRACEPARENT, &value);
        }
    }
}

impl Drop for Span {
    fn drop(&mut self) {
        let Some(tracer) = TRACER.get() else { return };
        let (trace_id, span_id) = (self.context.trace_id.into(), self.context.span_id.into());
        let span = SpanData {
            span_context: SpanContext::new(
                trace_id,
                span_id,
                TraceFlags::SAMPLED,
                false,
                TraceState::NONE,
            ),
            parent_span_id: self.parent.unwrap_or_default().into(),
            parent_span_is_remote: self.kind == Kind::Server && self.parent.is_some(),
            span_kind: self.kind.clone(),
            name: mem::take(&mut self.name).into(),
            start_time: self.start,
            end_time: SystemTime::now(),
            attributes: mem::take(&mut self.attributes),
            dropped_attributes_count: 0,
            events: Default::default(),
            links: Default::default(),
            status: if self.is_error { Status::error("") } else { Status::Unset },
            instrumentation_scope: InstrumentationScope::builder("oribi").build(),
        };
        let mut waiting = tracer.waiting.lock();
        if waiting.len() < MAX_WAITING {
            waiting.push(span);
        } else {
            tracer.dropped.fetch_add(1, Relaxed);
        }
    }
}
