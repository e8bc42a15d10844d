//! The writes after which the gateway must forget what it knows about a tenant's users.

use http::Method;

use crate::snapshot::ModuleStep;

pub(crate) fn may_change_users(method: &Method, step: &ModuleStep) -> bool {
    // A service's route has no pattern in its entry, so it never counts.
    let is_about_users = |path: &str| path.starts_with("/users") || path.starts_with("/perms/");
    !method.is_safe() && step.is_handler() && is_about_users(step.entry().pattern_or_path())
}

/// Whether a call of the gateway's own is mod-users' timer, which deactivates those who have expired.
pub(crate) fn deactivates_users(path: &str) -> bool {
    path == "/users/expire/timer"
}
