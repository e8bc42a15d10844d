//! Which requests are traced.

use http::HeaderMap;
use oribi_sandbox::TraceContext;

use super::{
    TRACEPARENT,
    collector::{SetupError, variable},
};

const DEFAULT_RATIO: f64 = 0.01;

pub(super) struct Sampler {
    /// Whether a caller's `traceparent` decides.
    follows_parent: bool,
    ratio: f64,
}

impl Sampler {
    /// Without `chosen_ratio`, the sampler is configured by `OTEL_TRACES_SAMPLER`.
    pub fn new(chosen_ratio: Option<f64>) -> Result<Self, SetupError> {
        let (None, Some((source, name))) = (chosen_ratio, variable(&["OTEL_TRACES_SAMPLER"]))
        else {
            return Ok(Self { follows_parent: true, ratio: chosen_ratio.unwrap_or(DEFAULT_RATIO) });
        };
        let ratio =
            match (name.trim_start_matches("parentbased_"), variable(&["OTEL_TRACES_SAMPLER_ARG"]))
            {
                ("always_off", _) => 0.0,
                ("always_on", _) | ("traceidratio", None) => 1.0,
                ("traceidratio", Some((source, text))) => {
                    let ratio = text.parse().ok().filter(|ratio| (0.0..=1.0).contains(ratio));
                    ratio.ok_or(SetupError::Unsupported(source, text, "a number from 0 to 1"))?
                }
                _ => {
                    let usable =
                        "always_on, always_off or traceidratio, or one of them after parentbased_";
                    return Err(SetupError::Unsupported(source, name, usable));
                }
            };
        Ok(Self { follows_parent: name.starts_with("parentbased_"), ratio })
    }

    /// If a request is to be traced, its trace's id and its caller's span.
    pub fn sample(&self, headers: &HeaderMap) -> Option<(u128, Option<u64>)> {
        let parent = read_parent(headers);
        let is_sampled = match parent {
            Some((_, is_sampled)) if self.follows_parent => is_sampled,
            _ => fastrand::f64() < self.ratio,
        };
        is_sampled.then(|| match parent {
            Some((parent, _)) => (parent.trace_id, Some(parent.span_id)),
            None => (fastrand::u128(1..), None),
        })
    }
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
