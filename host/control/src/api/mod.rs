//! The admin API: the handlers of the built-in module `okapi`.

mod bootstrap;
mod call;
mod consortia;
mod deployment;
mod descriptor;
mod discovery;
mod env;
mod filters;
mod installs;
mod json;
mod modules;
mod routes;
mod tenant_filters;
mod tenant_modules;
mod tenants;
mod timers;

use std::sync::Arc;

use async_trait::async_trait;
use oribi_catalog::{ModuleId, OKAPI_PRODUCT};
use oribi_gateway::{LocalModule, LocalRequest};
use oribi_sandbox::message::Reply;

pub use call::versions;
pub use descriptor::descriptor;
pub use json::pretty;

use self::{call::Call, routes::ROUTES};
use crate::{
    Control,
    error::{ApiError, not_found},
};

/// The release of Okapi whose API this is. Scripts and clients choose their calls by it.
const OKAPI_VERSION: &str = "7.2.0";

pub struct Api(pub Arc<Control>);

#[async_trait]
impl LocalModule for Api {
    async fn handle(&self, request: LocalRequest) -> Reply {
        let Some(route) = ROUTES
            .iter()
            .find(|route| route.pattern == request.pattern && request.method == route.method)
        else {
            return not_found("No such admin route").into();
        };
        // As a task of its own, a change runs to its end even if the client leaves.
        let outcome =
            self.0.tasks.spawn((route.handler)(Call { control: self.0.clone(), request })).await;
        outcome
            .unwrap_or_else(|error| Err(ApiError::Failed(error.to_string())))
            .unwrap_or_else(Reply::from)
    }
}

/// Ids that only the gateway's own modules may have.
pub fn is_reserved(id: &ModuleId) -> bool {
    id.is_bundled() || id.product() == OKAPI_PRODUCT
}
