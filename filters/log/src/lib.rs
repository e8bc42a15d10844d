//! Writes one JSON line for each request. It holds no grant to see tokens or cookies.

mod line;

use std::cell::RefCell;

use oribi_sdk::prelude::*;

use crate::line::LineWriter;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct AccessLog {
    /// Also log queries. They can hold patrons' data.
    query: bool,
    #[serde(skip)]
    writer: RefCell<LineWriter>,
}

impl Filter for AccessLog {
    fn manifest() -> Manifest {
        manifest!().name("Access log").grant(Grant::AccessLog)
    }
}

impl Log for AccessLog {
    fn log(&self, request: &Request, summary: &Summary) -> Result<()> {
        let query = self.query.then(|| request.query()).flatten();
        host::access_log(self.writer.borrow_mut().write(summary, query.as_deref()))
    }
}

export!(AccessLog: log);
