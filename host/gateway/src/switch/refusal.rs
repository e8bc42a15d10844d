//! The reasons why a tenant switch is refused.

use http::StatusCode;
use oribi_sandbox::Failure;

/// Stops two modules from calling each other across tenants without end.
pub(super) const MAX_HOPS: usize = 4;

/// A module of this tenant could not be asked, or gave no clear answer.
#[derive(Debug, thiserror::Error)]
#[error("The look-up of the user in {0} failed")]
pub(crate) struct LookUpFailed(pub String);

/// The rule that a switch broke. Only tenants that share an edge with the caller's are named.
#[derive(Debug, thiserror::Error)]
pub(crate) enum SwitchRefusal {
    #[error("No consortium edge allows this request to move to another tenant")]
    NoEdge,
    #[error("The consortium edge from {from} to {to} does not cover this path")]
    PathNotCovered { from: String, to: String },
    #[error("A request may move between tenants at most {MAX_HOPS} times")]
    TooManyHops,
    #[error("Requests cannot move to or from tenant {0}, which has an HTTP auth filter")]
    HttpAuth(String),
    #[error("Requests cannot move from tenant {0}, which has no authorizing filter")]
    NoAuthorizer(String),
    #[error("Only a signed-in user can move to another tenant")]
    Anonymous,
    #[error(
        "A login module of the central tenant can sign in a member's user only with --allow-cross-tenant-requests"
    )]
    NoCentralLogin,
    #[error("Only a user with an account can move to another tenant")]
    NoAccount,
    #[error("The user is not active in their home tenant {0}")]
    InactiveAtHome(String),
    #[error("The user is a shadow user in {0}, and must come from their home tenant")]
    ShadowAtHome(String),
    #[error("The auth of the home tenant {0} refused the user")]
    RefusedAtHome(String),
    #[error("The user's id belongs to another user in {0}")]
    NotTheirShadow(String),
    #[error("The shadow user in {0} is deactivated")]
    InactiveShadow(String),
    #[error("The user has no shadow user in {0}, and holds nothing that the edge delegates")]
    NoAccess(String),
    /// mod-authtoken's words, as for any other tenant's token.
    #[error("Invalid token")]
    NoUserTenants,
    #[error("Invalid token")]
    BadToken,
    #[error(transparent)]
    LookUp(#[from] LookUpFailed),
    #[error("No token could be made for the other tenant")]
    NoToken,
    #[error(transparent)]
    Filter(#[from] Failure),
}

impl SwitchRefusal {
    pub fn status(&self) -> StatusCode {
        match self {
            // To clients, 401 is the cue to renew their token or to log in.
            Self::Anonymous | Self::InactiveAtHome(_) | Self::BadToken => StatusCode::UNAUTHORIZED,
            Self::LookUp(_) | Self::NoToken | Self::Filter(_) => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::FORBIDDEN,
        }
    }
}
