//! The writes after which the gateway must forget what it knows about a tenant's accounts.

use http::Method;

use crate::snapshot::ModuleStep;

pub(crate) fn may_change_users(method: &Method, step: &ModuleStep) -> bool {
    !method.is_safe() && step.is_handler() && step.entry().pattern_or_path().starts_with("/users")
}
