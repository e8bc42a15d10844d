//! The form of an admin route. The built-in module's descriptor is made from the tables of routes, and
//! so is the OpenAPI document, so a route cannot exist without its permission and its description.

use futures_util::future::BoxFuture;
use oribi_http::Reply;

use super::{
    call::Call,
    openapi::{Body, Doc},
};
use crate::error::Result;

pub type Object = serde_json::Map<String, serde_json::Value>;

pub const NO_CONTENT: &[(u16, Option<Body>)] = &[(204, None)];

pub struct Route {
    pub method: &'static str,
    pub pattern: &'static str,
    pub required: &'static [&'static str],
    /// What a caller needs instead, on a path about their own tenant.
    pub own_tenant: Option<&'static [&'static str]>,
    pub handler: fn(Call) -> BoxFuture<'static, Result<Reply>>,
    pub doc: Doc,
}

macro_rules! routes {
    (@own) => { None };
    (@own $names:expr) => { Some(&$names) };
    ($($method:ident $pattern:literal => $handler:path, $required:tt $(own $own:tt)?, $doc:expr;)*) => {
        &[$(Route {
            method: stringify!($method),
            pattern: $pattern,
            required: &$required,
            own_tenant: routes!(@own $($own)?),
            handler: |call| Box::pin($handler(call)),
            doc: $doc,
        }),*]
    };
}
pub(super) use routes;
