//! Fakes of everything outside the filter: its clock, its log, its secrets and the servers that it calls.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use async_trait::async_trait;
use oribi_catalog::ModuleId;
use oribi_http::{Payload, Reply};
use oribi_sandbox::{Clock, Error, Level, ModuleCall, Outbound, Sink, Timeout};
use parking_lot::Mutex;

use crate::{Decision, Outcome, Request, Response, outcome::CallCost};

pub(crate) type Fake = Box<dyn Fn(&Request) -> Option<Response> + Send>;

#[derive(Default)]
pub(crate) struct Environment {
    pub now_ms: AtomicU64,
    /// The fakes, in the order in which they were added. The last one that matches a request answers it.
    pub fakes: Mutex<Vec<Fake>>,
    pub secrets: Mutex<std::collections::BTreeMap<String, String>>,
    pub recording: Mutex<Recording>,
}

/// What the filter has done since the last [`Outcome`] was taken.
#[derive(Default)]
pub(crate) struct Recording {
    pub calls: Vec<Request>,
    pub logs: Vec<String>,
    pub access_line: Option<String>,
    pub costs: Vec<CallCost>,
}

impl Environment {
    /// Takes what has been recorded. The outcome has a blank request and response.
    pub fn outcome(&self, decision: Decision) -> Outcome {
        let Recording { calls, logs, access_line, costs } =
            std::mem::take(&mut *self.recording.lock());
        let (request, response) = (Request::get("/"), Response::new(200));
        Outcome {
            decision,
            request,
            response,
            calls,
            logs,
            access_line,
            caller: None,
            group: None,
            costs,
        }
    }

    fn answer(&self, request: &http::Request<Payload>) -> Option<Result<Reply, Error>> {
        let timeout = request.extensions().get::<Timeout>();
        let request = Request::from_http(request);
        let response = self.fakes.lock().iter().rev().find_map(|fake| fake(&request));
        self.recording.lock().calls.push(request);
        response.map(|response| match timeout.filter(|timeout| timeout.0 < response.delay) {
            Some(timeout) => Err(timeout.elapsed_error()),
            None => response.to_reply().map_err(Error::unavailable),
        })
    }
}

#[async_trait]
impl oribi_sandbox::Secrets for Environment {
    async fn get(&self, _: &str, name: &str) -> Result<Option<String>, Error> {
        Ok(self.secrets.lock().get(name).cloned())
    }
}

impl Clock for Environment {
    fn now_ms(&self) -> u64 {
        self.now_ms.load(Relaxed)
    }
}

impl Sink for Environment {
    fn log(&self, _: &str, _: &ModuleId, _: Level, message: &str) {
        self.recording.lock().logs.push(message.into());
    }

    fn access(&self, line: &str) {
        self.recording.lock().access_line = Some(line.into());
    }
}

#[async_trait]
impl Outbound for Environment {
    async fn call(self: Arc<Self>, call: ModuleCall) -> Result<Reply, Error> {
        let no_route = || {
            Ok(Reply::text(
                http::StatusCode::NOT_FOUND,
                oribi_catalog::RouteError::NotFound.to_string(),
            ))
        };
        self.answer(&call.request).unwrap_or_else(no_route)
    }

    async fn http(&self, request: http::Request<Payload>) -> Result<Reply, Error> {
        self.answer(&request).unwrap_or_else(|| {
            Err(Error::unavailable(format_args!(
                "no fake answers {} {}",
                request.method(),
                request.uri()
            )))
        })
    }
}
