use http::{Request, Uri};
use oribi_catalog::{Grant, Hook};
use oribi_http::{
    Payload, Reply,
    headers::{is_okapi, remove_where},
    target,
};

use crate::{
    Answer, CallChain, Error, ModuleCall,
    bindings::imports::outbound::{Host, Outgoing},
    hook::header_access::{self, HeaderAccess},
    state::HostState,
};

const MAX_JOURNAL_ANSWERS: usize = 8;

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

/// A shadow gets the live call's answer. It sends nothing itself: even a GET has effects.
fn replayed(state: &mut HostState, request: &Request<Payload>) -> Result<Option<Answer>, Error> {
    if state.exchange.is_dry_run() {
        let refusal =
            || Error::unavailable(format_args!("a rehearsal sends no {}", request.method()));
        return request.method().is_safe().then_some(None).ok_or_else(refusal);
    }
    let Some(journal) = state.replay() else { return Ok(None) };
    let label = label(request);
    if let Some(index) = journal.answers.iter().position(|(recorded, _)| *recorded == label) {
        return Ok(Some(journal.answers.remove(index).1));
    }
    journal.is_inconclusive = true;
    Err(Error::unavailable("a shadow sends no requests of its own"))
}

async fn finish(
    state: &mut HostState,
    label: String,
    mut reply: Reply,
    access: HeaderAccess,
) -> Result<Answer, Error> {
    state.has_fetched = true;
    let body = reply.body.read(state.context.limits.body_bytes()).await?.into();
    remove_where(&mut reply.headers, is_okapi);
    let answer =
        Answer { status: reply.status.as_u16(), headers: access.all(&reply.headers), body };
    if let Some(journal) =
        state.recording().filter(|journal| journal.answers.len() < MAX_JOURNAL_ANSWERS)
    {
        journal.answers.push((label, answer.clone()));
    }
    Ok(answer)
}

fn label(request: &Request<Payload>) -> String {
    format!("{} {}", request.method(), request.uri())
}

impl Host for HostState {
    async fn call(&mut self, outgoing: Outgoing) -> Result<Answer, Error> {
        let is_call = |grant: &&Grant| matches!(grant, Grant::Call | Grant::CallWith(_));
        let calls = self.context.grants.iter().filter(is_call);
        let owner = self.context.granted(calls.clone().next().unwrap_or(&Grant::Call))?;
        let (tenant, filter) = (owner.tenant.clone(), owner.filter.clone());
        let permissions = calls
            .filter_map(
                |grant| if let Grant::CallWith(name) = grant { Some(name.clone()) } else { None },
            )
            .collect();

        let target = target::parse(&outgoing.target).map_err(Error::invalid)?;
        if target::is_system_path(target.path()) {
            return Err(Error::denied("filters cannot call paths under /_/"));
        }
        let access = self.header_access();
        let request = build(self, outgoing, target.into(), access)?;
        if let Some(answer) = replayed(self, &request)? {
            return Ok(answer);
        }
        let call_chain = child_call_chain(self)?;
        let (label, outbound) = (label(&request), call_chain.outbound.clone());
        let (parent_id, peer) = (self.exchange.id.clone(), self.exchange.peer);
        let reply = outbound
            .call(ModuleCall { request, tenant, filter, permissions, parent_id, peer, call_chain })
            .await?;
        finish(self, label, reply, access).await
    }

    async fn http(&mut self, outgoing: Outgoing) -> Result<Answer, Error> {
        let not_a_url = || Error::invalid("not an http or https URL, or one with a user name");
        let uri: Uri = outgoing.target.parse().map_err(|_| not_a_url())?;
        let (scheme, authority) = uri.scheme_str().zip(uri.authority()).ok_or_else(not_a_url)?;
        let origin = format!("{scheme}://{authority}").parse().map_err(|_| not_a_url())?;
        self.context.granted(&Grant::Http(origin))?;

        // Credentials in these messages are between the filter and its origin.
        let access = HeaderAccess::new(true);
        let request = build(self, outgoing, uri, access)?;
        if let Some(answer) = replayed(self, &request)? {
            return Ok(answer);
        }
        let label = label(&request);
        let reply = child_call_chain(self)?.outbound.http(request).await?;
        finish(self, label, reply, access).await
    }
}
