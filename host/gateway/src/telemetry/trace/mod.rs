//! OpenTelemetry spans, sent over OTLP/HTTP as JSON. A request that is not sampled costs nothing.

use std::{
    sync::{
        OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, SystemTime},
};

use http::{HeaderMap, HeaderName, HeaderValue, Request, header::CONTENT_TYPE};
use oribi_http::Payload;
use oribi_sandbox::TraceContext;
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::upstream::{self, Endpoint, RequestHead};

const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");
const MAX_WAITING: usize = 8192;
const MAX_ATTRIBUTE_BYTES: usize = 256;
const EXPORT_INTERVAL: Duration = Duration::from_secs(1);
const EXPORT_TIME: Duration = Duration::from_secs(5);

static TRACER: OnceLock<Tracer> = OnceLock::new();

struct Tracer {
    collector: Endpoint,
    ratio: f64,
    waiting: Mutex<Vec<Value>>,
    dropped: AtomicU64,
}

/// The numbers are OTLP's.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Internal = 1,
    Server = 2,
    Client = 3,
}

/// It ends, and is queued for export, when it is dropped.
pub(crate) struct Span {
    pub context: TraceContext,
    pub name: String,
    pub is_error: bool,
    parent: Option<u64>,
    kind: Kind,
    start: SystemTime,
    attributes: Vec<Value>,
}

/// Turns tracing on for the process. `ratio` is for requests whose caller has not decided.
pub fn start(collector: Endpoint, ratio: f64) {
    if TRACER.set(Tracer { collector, ratio, waiting: Mutex::default(), dropped: 0.into() }).is_ok()
    {
        tokio::spawn(async {
            loop {
                tokio::time::sleep(EXPORT_INTERVAL).await;
                flush().await;
            }
        });
    }
}

pub async fn flush() {
    let Some(tracer) = TRACER.get() else { return };
    let spans = std::mem::take(&mut *tracer.waiting.lock());
    let count = spans.len() as u64;
    if count > 0 && tokio::time::timeout(EXPORT_TIME, tracer.export(spans)).await != Ok(Some(())) {
        tracer.dropped.fetch_add(count, Relaxed);
    }
}

pub fn dropped_spans() -> u64 {
    TRACER.get().map_or(0, |tracer| tracer.dropped.load(Relaxed))
}

impl Tracer {
    async fn export(&self, spans: Vec<Value>) -> Option<()> {
        let resource =
            json!({ "attributes": [attribute("service.name", json!({ "stringValue": "oribi" }))] });
        let scope = json!({ "scope": { "name": "oribi" }, "spans": spans });
        let body = json!({ "resourceSpans": [{ "resource": resource, "scopeSpans": [scope] }] });
        let request = Request::post(self.collector.target("/v1/traces", None).ok()?)
            .header(CONTENT_TYPE, "application/json");
        let mut reply = upstream::send(
            &self.collector,
            request.body(Payload::whole(body.to_string())).ok()?,
            EXPORT_TIME,
        )
        .await
        .ok()?;
        reply.body.read(1 << 20).await.ok().filter(|_| reply.status.is_success()).map(drop)
    }
}

fn attribute(key: &str, value: Value) -> Value {
    json!({ "key": key, "value": value })
}

/// W3C Trace Context: the caller's span, and whether it is sampled.
fn read_parent(headers: &HeaderMap) -> Option<(TraceContext, bool)> {
    let parts: Vec<_> = headers.get(TRACEPARENT)?.to_str().ok()?.splitn(5, '-').take(4).collect();
    let [version, trace, span, flags] = parts[..] else { return None };
    let number = |text: &str, length| {
        let is_hex = text.len() == length
            && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
        u128::from_str_radix(text, 16).ok().filter(|_| is_hex)
    };
    let context = TraceContext { trace_id: number(trace, 32)?, span_id: number(span, 16)? as u64 };
    let is_valid = number(version, 2)? != 0xff && context.trace_id != 0 && context.span_id != 0;
    is_valid.then_some((context, number(flags, 2)? & 1 == 1))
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
        let ratio = TRACER.get()?.ratio;
        match read_parent(headers) {
            Some((parent, is_sampled)) => {
                is_sampled.then(|| Self::below(parent, Kind::Server, String::new()))
            }
            None => (fastrand::f64() < ratio)
                .then(|| Self::new(fastrand::u128(1..), None, Kind::Server, String::new())),
        }
    }

    pub fn below(parent: TraceContext, kind: Kind, name: String) -> Box<Self> {
        Self::new(parent.trace_id, Some(parent.span_id), kind, name)
    }

    pub fn note(&mut self, key: &str, text: &str) {
        let text = &text[..text.floor_char_boundary(MAX_ATTRIBUTE_BYTES)];
        self.attributes.push(attribute(key, json!({ "stringValue": text })));
    }

    pub fn note_status(&mut self, status: u16) {
        self.is_error |= status >= 500;
        self.attributes.push(attribute(
            "http.response.status_code",
            json!({ "intValue": status.to_string() }),
        ));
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
        let nanoseconds = |time: SystemTime| {
            time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_nanos().to_string()
        };
        let span = json!({
            "traceId": format!("{:032x}", self.context.trace_id),
            "spanId": format!("{:016x}", self.context.span_id),
            "parentSpanId": self.parent.map(|id| format!("{id:016x}")).unwrap_or_default(),
            "name": self.name,
            "kind": self.kind as u8,
            "startTimeUnixNano": nanoseconds(self.start),
            "endTimeUnixNano": nanoseconds(SystemTime::now()),
            "attributes": self.attributes,
            "status": { "code": if self.is_error { 2 } else { 0 } },
        });
        let mut waiting = tracer.waiting.lock();
        if waiting.len() < MAX_WAITING {
            waiting.push(span);
        } else {
            tracer.dropped.fetch_add(1, Relaxed);
        }
    }
}
