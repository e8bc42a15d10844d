//! Calls a filter's hooks on the in-memory host, and checks what they return as the sandbox does.

use std::mem;

use super::{
    Exchange, Host,
    imports::{
        exchange::{Handle, MAX_STREAM_STATE_BYTES},
        messages::{self, Access},
    },
    state::{self, Call, MAX_BODY_BYTES, check_size},
};
use crate::{
    Answer, Authenticate, Authentication, Authorization, Authorize, CallerKind, Chunk, Error,
    Filter, Flow, Header, Identification, Identify, Identity, Log, Needs, Post, Pre, Request,
    Response, Result, Serve, Summary, Switch, Switching, Tick, Transform, paths,
};

const REQUEST: Request = Request(&Handle::Request);

/// A hook's result, which may hold an answer for the client.
trait Decision {
    fn answer(&mut self) -> Option<&mut Answer>;
}

macro_rules! decisions {
    ($($type:ty: $pattern:pat => $answer:expr;)*) => {$(
        impl Decision for $type {
            #[allow(unreachable_patterns, reason = "some types have only one case")]
            fn answer(&mut self) -> Option<&mut Answer> {
                match self {
                    $pattern => $answer,
                    _ => None,
                }
            }
        }
    )*};
}

decisions! {
    Identification: Self::Refuse(answer) => Some(answer);
    Authentication: Self::Refuse(answer) => Some(answer);
    Switching: Self::Refuse(answer) => Some(answer);
    Authorization: Self::Refuse(answer) => Some(answer);
    Flow: Self::Answer(answer) => Some(answer);
    Answer: answer => Some(answer);
    Vec<u8>: _ => None;
    (): () => None;
}

impl<F: Filter> Host<F> {
    fn call<T: Decision>(
        &self,
        call: Call,
        exchange: &mut Exchange,
        hook: impl FnOnce(&F) -> Result<T>,
    ) -> Result<T> {
        state::make_current(&self.state);
        let access = state::with(|state| {
            exchange.headers.retain(|line| !line.name.eq_ignore_ascii_case("x-okapi-tenant"));
            exchange.headers.push(Header::new("x-okapi-tenant", &state.tenant));
            let lines = exchange.headers.iter_mut().chain(&mut exchange.response.headers);
            lines.for_each(|line| line.name.make_ascii_lowercase());
            mem::swap(&mut state.exchange, exchange);
            state.call = Some(call);
            Access::of(state)
        });
        let outcome = hook(&self.filter);
        state::with(|state| {
            mem::swap(&mut state.exchange, exchange);
            state.call = None;
        });
        let mut decision = outcome?;
        if let Some(answer) = decision.answer() {
            messages::check_status(answer.status).map_err(Error)?;
            answer.headers = access.collect(&answer.headers).map_err(Error)?;
            messages::check_body(&answer.body).map_err(Error)?;
        }
        Ok(decision)
    }

    /// Runs `pre` or `post`, unless the manifest's paths leave the request out.
    fn edit(
        &self,
        call: Call,
        exchange: &mut Exchange,
        hook: impl FnOnce(&F) -> Result<Flow>,
    ) -> Result<Flow> {
        let is_covered =
            |all: &Vec<String>| all.iter().any(|it| paths::matches(it, &exchange.path));
        if !self.state.borrow().paths.as_ref().is_none_or(is_covered) {
            return Ok(Flow::Proceed);
        }
        let flow = self.call(call, exchange, hook);
        exchange.stream.take_if(|_| !matches!(flow, Ok(Flow::Proceed)));
        flow
    }
}

impl<F: Identify> Host<F> {
    /// Runs the hook `identify`.
    pub fn identify(&self, exchange: &mut Exchange) -> Result<Identification> {
        self.call(Call::Identify, exchange, |filter| filter.identify(&REQUEST))
    }
}

impl<F: Authenticate> Host<F> {
    /// Runs the hook `authenticate`. A caller that it recognises stays in the exchange.
    pub fn authenticate(&self, exchange: &mut Exchange) -> Result<Authentication> {
        let decision = self.call(Call::Authenticate, exchange, |it| it.authenticate(&REQUEST))?;
        if let Authentication::Caller(caller) = &decision {
            exchange.caller = Some(caller.clone());
        }
        Ok(decision)
    }
}

impl<F: Switch> Host<F> {
    /// Runs the hook `switch`.
    pub fn switch(&self, exchange: &mut Exchange) -> Result<Switching> {
        self.call(Call::Switch, exchange, |filter| filter.switch(&REQUEST))
    }
}

impl<F: Authorize> Host<F> {
    /// Runs the hook `authorize` for the exchange's caller, who is anonymous if it has none. The
    /// route needs the exchange's required permissions, and would like the `desired` ones.
    pub fn authorize(&self, exchange: &mut Exchange, desired: &[&str]) -> Result<Authorization> {
        let needs = Needs {
            required: exchange.required_permissions.clone(),
            desired: desired.iter().map(ToString::to_string).collect(),
            module_permissions: Vec::new(),
            extra: Vec::new(),
        };
        let decision = self.call(Call::Authorize, exchange, |filter| {
            let caller = REQUEST.caller().unwrap_or_else(|| Identity {
                kind: CallerKind::Anonymous,
                ..Identity::external(&REQUEST, "", Vec::new())
            });
            filter.authorize(&REQUEST, &caller, &needs)
        })?;
        if let Authorization::Grant(approval) = &decision {
            exchange.permissions.clone_from(&approval.permissions);
        }
        Ok(decision)
    }
}

impl<F: Pre> Host<F> {
    /// Runs the hook `pre`.
    pub fn pre(&self, exchange: &mut Exchange) -> Result<Flow> {
        self.edit(Call::Pre, exchange, |filter| filter.pre(&REQUEST))
    }
}

impl<F: Serve> Host<F> {
    /// Runs the hook `serve`.
    pub fn serve(&self, exchange: &mut Exchange) -> Result<Answer> {
        self.call(Call::Serve, exchange, |filter| filter.serve(&REQUEST))
    }
}

impl<F: Post> Host<F> {
    /// Runs the hook `post`.
    pub fn post(&self, exchange: &mut Exchange) -> Result<Flow> {
        self.edit(Call::Post, exchange, |filter| {
            filter.post(&REQUEST, &Response(&Handle::Response))
        })
    }
}

impl<F: Log> Host<F> {
    /// Runs the hook `log`, for a request that took no time and got the exchange's response.
    pub fn log(&self, exchange: &mut Exchange) -> Result<()> {
        let caller = exchange.caller.as_ref().filter(|it| it.kind != CallerKind::Anonymous);
        let summary = Summary {
            time_ms: self.state.borrow().now_ms,
            request_id: REQUEST.id(),
            tenant: self.state.borrow().tenant.clone(),
            user: caller.map(|caller| caller.subject.clone()),
            method: exchange.method.clone(),
            path: exchange.path.clone(),
            module: exchange.module.clone(),
            status: exchange.response.status,
            bytes: exchange.response.body.len() as u64,
            duration_us: 0,
            aborted: false,
        };
        exchange.has_access_line = false;
        self.call(Call::Log, exchange, |filter| filter.log(&REQUEST, &summary))
    }
}

impl<F: Transform> Host<F> {
    /// Passes a body through `transform`, if the latest `pre` or `post` has asked for that.
    pub fn transform(&self, exchange: &mut Exchange) -> Result<()> {
        let Some((mut state, is_response)) = exchange.stream.take() else { return Ok(()) };
        let size = exchange.chunk_bytes.clamp(1, Exchange::MAX_CHUNK_BYTES);
        let (headers, body) = exchange.message(is_response);
        if body.is_empty() {
            return Ok(());
        }
        if messages::is_compressed(headers).map_err(Error)? {
            return Err(Error::new("the in-memory host does not decode a compressed body"));
        }
        let old = ["content-length", "content-encoding", "etag", "accept-ranges"];
        messages::remove_body_headers(headers, &old);
        for bytes in mem::take(body).chunks(size).chain([&[][..]]) {
            let mut chunk =
                Chunk { bytes: bytes.into(), state, is_last: bytes.is_empty(), is_response };
            let output = self.call_without_request(|filter| filter.transform(&mut chunk))?;
            check_size("its output", output.len(), MAX_BODY_BYTES).map_err(Error)?;
            check_size("its state", chunk.state.len(), MAX_STREAM_STATE_BYTES).map_err(Error)?;
            body.extend(output);
            state = chunk.state;
        }
        Ok(())
    }
}

impl<F: Filter> Host<F> {
    fn call_without_request<T: Decision>(&self, work: impl FnOnce(&F) -> Result<T>) -> Result<T> {
        self.call(Call::WithoutRequest, &mut Exchange::get("/"), work)
    }
}

impl<F: Tick> Host<F> {
    /// Runs one tick. The clock does not move.
    pub fn tick(&self) -> Result<()> {
        self.call_without_request(F::tick)
    }

    /// Calls `stop`, and then empties the cache and the counts, as a restart does.
    pub fn stop(&self) -> Result<()> {
        let outcome = self.call_without_request(F::stop);
        state::with(|state| (state.cache, state.counts) = Default::default());
        outcome
    }
}
