//! The least that a filter can do: read one header, and go on.

use oribi_sdk::prelude::*;

#[derive(Deserialize, JsonSchema)]
struct Trivial {}

impl Filter for Trivial {
    fn manifest() -> Manifest {
        manifest!()
    }
}

impl Pre for Trivial {
    fn pre(&self, request: &Request) -> Result<Flow> {
        Ok(request.header("x-refuse").map_or(Flow::Proceed, |_| Flow::Answer(Answer::empty(403))))
    }
}

export!(Trivial: pre);
