//! The requests that a filter sends, to its tenant's modules and to other origins.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::future::{BoxFuture, join_all};
use http::{Request, Uri};
use http_body::Body;
use http_body_util::BodyExt;
use oribi_catalog::{Grant, Hook};
use oribi_http::{
    Payload, PayloadError,
    headers::{is_okapi, remove_where},
    target,
};

use crate::{
    Answer, CallChain, Error, ModuleCall, Timeout,
    bindings::imports::outbound::{Host, Outgoing},
    hook::header_access::{self, HeaderAccess},
    state::HostState,
};

const MAX_CONCURRENT_REQUESTS: usize = 16;
const MAX_JOURNAL_ANSWERS: usize = MAX_CONCURRENT_REQUESTS;

fn build(
    state: &HostState,
    outgoing: Outgoing,
    uri: Uri,
    access: HeaderAccess,
) -> Result<Request<Payload>, Error> {
    let mut request =
        Request::new(header_access::body(outgoing.body, state.context.limits.body_bytes())?);
    let method = outgoing.method.parse().ok().filter(|method| method != http::Method::CONNECT);
    *request.method_mut() =
        method.ok_or_else(|| Error::invalid("not an HTTP method that a filter can use"))?;
    *request.uri_mut() = uri;
    *request.headers_mut() = access.collect(&outgoing.headers)?;
    Ok(request)
}

fn child_call_chain(state: &HostState) -> Result<CallChain, Error> {
    state
        .exchange
        .call_chain
        .as_ref()
        .ok_or_else(|| Error::denied("it can make no requests here"))?
        .child(state.call.hook.is_some_and(Hook::guards))
}

/// A request extension by which the filter declares that the request changes nothing, whatever its
/// method. A dry run may send such a request.
#[derive(Clone)]
struct ReadOnly;

/// Returns the recorded answer that takes the place of sending, or `None` if the request is to be sent.
///
/// A shadow filter gets the live call's answer and sends nothing, since even a GET can have effects. A
/// dry run may send only read-only requests.
fn replayed_answer(
    state: &mut HostState,
    request: &Request<Payload>,
) -> Result<Option<Answer>, Error> {
    if state.exchange.is_dry_run() {
        let refusal =
            || Error::unavailable(format_args!("a dry run sends no {}", request.method()));
        let is_safe =
            request.method().is_safe() || request.extensions().get::<ReadOnly>().is_some();
        return is_safe.then_some(None).ok_or_else(refusal);
    }
    let Some(journal) = state.replay() else { return Ok(None) };
    let label = label(request);
    if let Some(index) = journal.answers.iter().position(|(recorded, _)| *recorded == label) {
        return Ok(Some(journal.answers.remove(index).1));
    }
    journal.is_inconclusive = true;
    Err(Error::unavailable("a shadow sends no requests of its own"))
}

fn label(request: &Request<Payload>) -> String {
    format!("{} {}", request.method(), request.uri())
}

/// A request that has passed the sandbox's checks.
struct Checked {
    request: Request<Payload>,
    access: HeaderAccess,
    /// The permissions of a call to a module. This is `None` for a request to another origin.
    permissions: Option<Vec<String>>,
}

fn check_call(state: &HostState, outgoing: Outgoing) -> Result<Checked, Error> {
    let is_call = |grant: &&Grant| matches!(grant, Grant::Call | Grant::CallWith(_));
    let calls = state.context.grants.iter().filter(is_call);
    state.context.granted(calls.clone().next().unwrap_or(&Grant::Call))?;
    let permissions = calls
        .filter_map(
            |grant| if let Grant::CallWith(name) = grant { Some(name.clone()) } else { None },
        )
        .collect();
    let target = target::parse(&outgoing.target).map_err(Error::invalid)?;
    if target::is_system_path(target.path()) {
        return Err(Error::denied("filters cannot call paths under /_/"));
    }
    let access = state.header_access();
    let request = build(state, outgoing, target.into(), access)?;
    Ok(Checked { request, access, permissions: Some(permissions) })
}

fn check_http(state: &HostState, outgoing: Outgoing) -> Result<Checked, Error> {
    let not_a_url = || Error::invalid("not an http or https URL, or one with a user name");
    let uri: Uri = outgoing.target.parse().map_err(|_| not_a_url())?;
    let (scheme, authority) = uri.scheme_str().zip(uri.authority()).ok_or_else(not_a_url)?;
    let origin = format!("{scheme}://{authority}").parse().map_err(|_| not_a_url())?;
    state.context.granted(&Grant::Http(origin))?;
    // Credentials in these messages are between the filter and its origin.
    let access = HeaderAccess::new(true);
    Ok(Checked { request: build(state, outgoing, uri, access)?, access, permissions: None })
}

/// The request's label, and its answer. The future borrows nothing, so several can run at once.
type Sending = BoxFuture<'static, Result<(String, Answer), Error>>;

/// Reads a response's body. `used` counts the bytes of all responses to one `send_all`, so that they
/// share the limit.
async fn read_within(
    mut body: Payload,
    used: &AtomicUsize,
    limit: usize,
) -> Result<Vec<u8>, PayloadError> {
    let mut all = Vec::new();
    while body.size_hint().lower() <= limit as u64 {
        let Some(frame) = body.frame().await else { return Ok(all) };
        let data = frame.map_err(PayloadError::Broken)?.into_data().unwrap_or_default();
        if used.fetch_add(data.len(), Relaxed) + data.len() > limit {
            break;
        }
        all.extend_from_slice(&data);
    }
    Err(PayloadError::TooLarge(limit))
}

fn start(
    state: &mut HostState,
    checked: Checked,
    used: Arc<AtomicUsize>,
) -> Result<Sending, Error> {
    let Checked { request, access, permissions } = checked;
    let label = label(&request);
    if let Some(answer) = replayed_answer(state, &request)? {
        return Ok(Box::pin(async { Ok((label, answer)) }));
    }
    let call_chain = child_call_chain(state)?;
    let filter = state.context.filter().cloned();
    let filter = filter.ok_or_else(|| Error::denied("it can make no requests here"))?;
    let (outbound, limit) = (call_chain.outbound.clone(), state.context.limits.body_bytes());
    let (tenant, parent_id, peer) =
        (state.context.tenant(), state.exchange.id.clone(), state.exchange.peer);
    state.has_fetched = true;
    Ok(Box::pin(async move {
        let mut reply = match permissions {
            Some(permissions) => {
                let call = ModuleCall {
                    request,
                    tenant,
                    filter,
                    permissions,
                    parent_id,
                    peer,
                    call_chain,
                };
                outbound.call(call).await?
            }
            None => outbound.http(request).await?,
        };
        let body = read_within(reply.body, &used, limit).await?;
        remove_where(&mut reply.headers, is_okapi);
        Ok((
            label,
            Answer { status: reply.status.as_u16(), headers: access.all(&reply.headers), body },
        ))
    }))
}

/// Records an answer in the journal, if a shadow filter will replay this call.
fn record_answer(state: &mut HostState, (label, answer): (String, Answer)) -> Answer {
    if let Some(journal) =
        state.recording().filter(|journal| journal.answers.len() < MAX_JOURNAL_ANSWERS)
    {
        journal.answers.push((label, answer.clone()));
    }
    answer
}

impl Host for HostState {
    async fn call(&mut self, outgoing: Outgoing) -> Result<Answer, Error> {
        let checked = check_call(self, outgoing)?;
        let answered = start(self, checked, Arc::default())?.await?;
        Ok(record_answer(self, answered))
    }

    async fn http(&mut self, outgoing: Outgoing) -> Result<Answer, Error> {
        let checked = check_http(self, outgoing)?;
        let answered = start(self, checked, Arc::default())?.await?;
        Ok(record_answer(self, answered))
    }

    async fn query(&mut self, outgoing: Outgoing, timeout_ms: u64) -> Result<Answer, Error> {
        let (mut checked, timeout) =
            (check_http(self, outgoing)?, Timeout(Duration::from_millis(timeout_ms)));
        checked.request.extensions_mut().insert(ReadOnly);
        checked.request.extensions_mut().insert(timeout);
        let sending = start(self, checked, Arc::default())?;
        let answered = tokio::time::timeout(timeout.0, sending)
            .await
            .map_err(|_| timeout.elapsed_error())??;
        Ok(record_answer(self, answered))
    }

    async fn send_all(
        &mut self,
        requests: Vec<Outgoing>,
        timeout_ms: u64,
    ) -> Result<Vec<Result<Answer, Error>>, Error> {
        if requests.len() > MAX_CONCURRENT_REQUESTS {
            return Err(Error::limit(format_args!(
                "it may send up to {MAX_CONCURRENT_REQUESTS} requests at once"
            )));
        }
        let (timeout, used) = (Timeout(Duration::from_millis(timeout_ms)), Arc::default());
        let sendings = Vec::from_iter(requests.into_iter().map(|outgoing| {
            let check = if outgoing.target.starts_with('/') { check_call } else { check_http };
            let sending = check(self, outgoing).and_then(|mut checked| {
                checked.request.extensions_mut().insert(timeout);
                start(self, checked, Arc::clone(&used))
            });
            async move {
                tokio::time::timeout(timeout.0, sending?)
                    .await
                    .map_err(|_| timeout.elapsed_error())?
            }
        }));
        let outcomes = join_all(sendings).await;
        Ok(outcomes.into_iter().map(|outcome| outcome.map(|it| record_answer(self, it))).collect())
    }
}
