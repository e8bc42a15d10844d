//! How far a request has come through the steps of its plan.

use oribi_http::Reply;
use oribi_sandbox::Exchange;

use crate::protocol::{AuthResult, Responder};

pub(super) struct Progress {
    pub auth: AuthResult,
    /// Who made the response in the exchange. This is absent while there is none.
    pub responder: Option<Responder>,
    /// A module has asked that no further module be called.
    pub is_stopped: bool,
}

impl Progress {
    pub fn answer(&mut self, exchange: &mut Exchange, reply: Reply, responder: Responder) {
        exchange.response = reply;
        self.responder = Some(responder);
    }
}
