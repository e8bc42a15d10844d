//! The admin API: the handlers of the built-in module `okapi`.

mod audit;
mod authorization;
mod call;
mod descriptor;
mod json;
mod okapi;
mod openapi;
mod oribi;
mod query_params;
mod routes;

use std::sync::Arc;

use async_trait::async_trait;
use http::{HeaderValue, StatusCode};
use oribi_gateway::{LocalModule, LocalRequest, telemetry::diagnostics};
use oribi_http::{Reply, headers::ADMIN_API};

use self::{audit::Audit, call::Call, routes::Route};
use crate::{
    Control,
    error::{ApiError, not_found},
};

pub use call::versions;
pub use descriptor::descriptor;
pub use json::pretty;

fn all_routes() -> impl Iterator<Item = &'static Route> {
    okapi::ROUTES.iter().chain(oribi::ROUTES)
}

pub struct Api(pub Arc<Control>);

#[async_trait]
impl LocalModule for Api {
    async fn handle(&self, request: LocalRequest) -> Reply {
        let mut reply = self.answer(request).await;
        reply.headers.insert(ADMIN_API, HeaderValue::from_static(env!("CARGO_PKG_VERSION")));
        reply
    }
}

impl Api {
    async fn answer(&self, request: LocalRequest) -> Reply {
        let Some(route) = all_routes()
            .find(|route| route.pattern == request.pattern && request.method == route.method)
        else {
            return not_found("No such admin route").into();
        };
        let audit = (!request.method.is_safe()).then(|| Audit::begin(&request, route));
        if audit.is_some() && !diagnostics::can_audit() {
            let cause =
                "Nobody is reading the gateway's stderr, so this change could not be audited";
            return Reply::text(StatusCode::SERVICE_UNAVAILABLE, cause);
        }
        let control = self.0.clone();
        let work = (route.handler)(Call { control: control.clone(), request });
        // The handler runs as its own task, so that a change is completed even if the client disconnects.
        let task = self.0.tasks.spawn(async move {
            let reply = work.await.unwrap_or_else(Reply::from);
            if let Some(audit) = audit {
                audit.end(&reply, &control.change_log);
            }
            reply
        });
        task.await.unwrap_or_else(|error| ApiError::Failed(error.to_string()).into())
    }
}
