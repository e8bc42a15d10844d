//! The type of an admin route, and the macro for a table of them. The built-in module's descriptor and
//! the OpenAPI document are both made from those tables, so every route has permissions and a
//! description.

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
    /// The permissions that a caller needs instead of `required` if the path names their own tenant.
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
