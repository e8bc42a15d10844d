//! The filter's own requests, which fakes answer.

use http::{Method, Uri};

use super::messages::{Access, check_body, is_system_target};
use crate::{
    Answer, Header, headers,
    outbound::Outgoing,
    testing::state::{Result, State, denied, invalid, limit, unavailable, with},
};

const MAX_AT_ONCE: usize = 16;
const MAX_CALLS: u32 = 100;

pub(in crate::testing) struct Fake {
    pub method: String,
    pub target: String,
    pub answer: Answer,
    pub delay_ms: u64,
}

impl Fake {
    fn answers(&self, request: &Outgoing) -> bool {
        let is_target = match self.target.strip_suffix('*') {
            Some(prefix) => request.target.starts_with(prefix),
            None => request.target == self.target,
        };
        is_target && request.method == self.method
    }
}

/// The origin of a URL, as a grant names it.
pub(in crate::testing) fn origin_of(url: &str) -> Option<String> {
    let uri: Uri = url.parse().ok()?;
    let host = uri.authority()?.as_str().to_ascii_lowercase();
    let (scheme, default_port) = match uri.scheme_str()? {
        _ if host.contains('@') => return None,
        "http" => ("http", ":80"),
        "https" => ("https", ":443"),
        _ => return None,
    };
    Some(format!("{scheme}://{}", host.strip_suffix(default_port).unwrap_or(&host)))
}

/// Checks the grant for a request's target, and returns the access to its headers.
fn admit(state: &State, target: &str, is_call: bool) -> Result<Access> {
    let mut access = Access::of(state);
    if is_call {
        if !state.grants.iter().any(|grant| grant.starts_with("call:")) {
            state.need("call")?;
        }
        if is_system_target(target)? {
            return Err(denied("filters cannot call paths under /_/"));
        }
    } else {
        let origin = origin_of(target);
        let origin =
            origin.ok_or_else(|| invalid("not an http or https URL, or one with a user name"))?;
        let grant = format!("http:{origin}");
        let grants =
            state.grants.iter().filter_map(|grant| origin_of(grant.strip_prefix("http:")?));
        if !Vec::from_iter(grants).contains(&origin) {
            state.need(&grant)?;
        }
        access.sees_credentials = true;
    }
    Ok(access)
}

fn send(request: &Outgoing, is_call: bool, timeout_ms: u64) -> Result<Answer> {
    with(|state| {
        let access = admit(state, &request.target, is_call)?;
        check_body(&request.body)?;
        if !request.method.parse().is_ok_and(|method: Method| method != Method::CONNECT) {
            return Err(invalid("not an HTTP method that a filter can use"));
        }
        let request = Outgoing { headers: access.collect(&request.headers)?, ..request.clone() };
        state.exchange.requests_made += u32::from(state.call.is_some());
        if state.exchange.requests_made > MAX_CALLS {
            return Err(limit(format_args!(
                "one request made more calls than the limit of {MAX_CALLS}"
            )));
        }
        state.sent.push(request.clone());
        let answer = match state.fakes.iter().rfind(|fake| fake.answers(&request)) {
            Some(fake) if fake.delay_ms > timeout_ms => {
                return Err(unavailable(format_args!("no answer within {timeout_ms} ms")));
            }
            Some(fake) => fake.answer.clone(),
            None if is_call => Answer::text(404, "No suitable module found for path and tenant"),
            None => {
                let Outgoing { method, target, .. } = request;
                return Err(unavailable(format_args!("no fake answers {method} {target}")));
            }
        };
        check_body(&answer.body)?;
        let lines =
            answer.headers.iter().map(|it| Header::new(&it.name.to_ascii_lowercase(), &it.value));
        let lines = Vec::from_iter(lines.filter(|line| !headers::is_okapi(&line.name)));
        Ok(Answer { headers: access.visible(&lines), ..answer })
    })
}

pub fn call(request: &Outgoing) -> Result<Answer> {
    send(request, true, u64::MAX)
}

pub fn http(request: &Outgoing) -> Result<Answer> {
    send(request, false, u64::MAX)
}

pub fn query(request: &Outgoing, timeout_ms: u64) -> Result<Answer> {
    send(request, false, timeout_ms)
}

pub fn send_all(requests: &[Outgoing], timeout_ms: u64) -> Result<Vec<Result<Answer>>> {
    if requests.len() > MAX_AT_ONCE {
        return Err(limit(format_args!("it may send up to {MAX_AT_ONCE} requests at once")));
    }
    // The answers share one limit.
    let mut bodies = Vec::new();
    let one = |request: &Outgoing| {
        let answer = send(request, request.target.starts_with('/'), timeout_ms)?;
        bodies.extend(&answer.body);
        check_body(&bodies).map(|()| answer)
    };
    Ok(requests.iter().map(one).collect())
}
