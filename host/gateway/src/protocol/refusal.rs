//! Every way in which the gateway itself ends a request, and the status of each.

use http::{
    HeaderMap, HeaderValue, StatusCode,
    header::{ALLOW, CONNECTION, RETRY_AFTER},
};
use oribi_catalog::{ModuleId, RouteError};
use oribi_http::{PayloadError, Reply, stall::Stalled, target::TargetError};
use oribi_sandbox::Failure;

use crate::{snapshot::OverLimit, switch::SwitchRefusal, upstream::UpstreamError};

/// Why the gateway ended a request. Each protocol has its own format for these, and may change the
/// message.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("Your request URI is too long: the limit of the request line is {0} bytes")]
    LineTooLong(usize),
    #[error("Your HTTP request header fields are too large: the limit is {0} bytes")]
    HeadersTooLarge(usize),
    #[error("A request may have at most {0} header lines")]
    TooManyHeaders(usize),
    #[error("A request must have exactly one Host header")]
    BadHost,
    #[error("The only Transfer-Encoding supported is chunked")]
    UnknownCoding,
    #[error("The only expectation supported is 100-continue")]
    UnknownExpectation,
    #[error(transparent)]
    Target(#[from] TargetError),
    #[error(
        "The path is ambiguous: with its needless encoding, slashes or parameters gone, it is another route"
    )]
    AmbiguousPath,
    #[error("A header that overrides the method must name exactly one")]
    SeveralMethods,
    #[error("The tenant's name is an unfilled placeholder")]
    TemplateInTenant,
    #[error("The request names different tenants")]
    DifferentTenants,
    #[error("The path names another tenant than the request does")]
    TenantInPathDiffers,
    #[error("The request names one tenant, and has the host of another")]
    HostOfOtherTenant,
    #[error("The request has different tokens")]
    DifferentTokens,
    #[error("Invalid Token: {0}")]
    UnreadableToken(&'static str),
    #[error("No such Tenant {0}")]
    NoSuchTenant(String),
    #[error("The calling module is not enabled for tenant {0}")]
    NotEnabledFor(String),
    #[error("This port is no module's address. `oribi module addresses` lists those")]
    NoModuleAtPort,
    #[error("A module may ask only for its own tenants")]
    NotOwnModule,
    #[error("GET requests should not have a body")]
    GetWithBody,
    #[error(transparent)]
    Route(#[from] RouteError),
    #[error("No running module instance found for {0}")]
    NoInstance(ModuleId),
    /// Like `NoInstance`, for a look-up that auth makes. It has the status 503, since auth would take
    /// Okapi's 404 to mean that the user is unknown.
    #[error("No running module instance found for {0}")]
    NoInstanceForAuth(ModuleId),
    #[error(
        "{module} is not served until {awaited} is enabled. Finish the install, or install the module again without that"
    )]
    Withheld { module: ModuleId, awaited: String },
    #[error("The admin token goes in the Authorization header, and not in a cookie")]
    AdminTokenInCookie,
    #[error("Invalid token")]
    UnrecognisedCredential,
    #[error("Invalid token")]
    ForeignIdentity,
    #[error("Access requires permission: {0}")]
    NotGranted(String),
    #[error("Access requires a signed-in caller with the permission: {0}")]
    NoCredential(String),
    #[error(
        "The user's name has a control character, or a space at one end, so no header can hold it"
    )]
    InvalidUserName,
    #[error("Pages of this origin may not call the service")]
    OriginNotAllowed,
    #[error(transparent)]
    Switch(#[from] SwitchRefusal),
    #[error("This route needs the admin token, or a token with its permission")]
    AdminClosed,
    #[error(
        "The admin API would be open to the network. Set ORIBI_ADMIN_TOKEN, or pass --open-admin"
    )]
    AdminExposed,
    #[error("The open admin API answers neither other web origins nor foreign Host names")]
    AdminForeign,
    #[error("A page of another origin cannot administer with a cookie")]
    AdminByCookie,
    #[error("Only supertenant administers the gateway")]
    NotAdminTenant,
    #[error(transparent)]
    OverLimit(#[from] OverLimit),
    #[error("Modules' calls nest deeper than the limit of {0}")]
    TooDeep(usize),
    #[error("Request refused: {0}")]
    Body(#[from] PayloadError),
    /// A filter refused the request with a response of its own, which is sent as it is.
    #[error("A filter refused the request")]
    ByFilter(Box<Reply>),
    #[error(transparent)]
    FilterFailed(#[from] Failure),
    #[error("{module} {url}: {error}")]
    Upstream { module: ModuleId, url: String, error: UpstreamError },
    #[error("{0} answered with a malformed {1}")]
    Malformed(ModuleId, &'static str),
}

impl Refusal {
    pub fn status(&self) -> StatusCode {
        match self {
            Self::Upstream { error: UpstreamError::ClientStalled(_), .. } => {
                StatusCode::REQUEST_TIMEOUT
            }
            Self::Body(PayloadError::Broken(cause)) if cause.is::<Stalled>() => {
                StatusCode::REQUEST_TIMEOUT
            }
            Self::Body(PayloadError::Broken(cause))
                if cause.is::<oribi_http::TransformFailed>() =>
            {
                StatusCode::SERVICE_UNAVAILABLE
            }
            Self::OverLimit(OverLimit::Concurrency(_) | OverLimit::Rate(_)) => {
                StatusCode::TOO_MANY_REQUESTS
            }
            Self::TooDeep(_) => StatusCode::LOOP_DETECTED,
            Self::BadHost
            | Self::Target(_)
            | Self::AmbiguousPath
            | Self::SeveralMethods
            | Self::TemplateInTenant
            | Self::DifferentTenants
            | Self::TenantInPathDiffers
            | Self::HostOfOtherTenant
            | Self::DifferentTokens
            | Self::AdminTokenInCookie
            | Self::UnreadableToken(_)
            | Self::NoSuchTenant(_)
            | Self::NotEnabledFor(_)
            | Self::GetWithBody
            | Self::Body(PayloadError::Broken(_))
            | Self::Upstream {
                error: UpstreamError::RequestBody(_) | UpstreamError::BadTarget,
                ..
            } => StatusCode::BAD_REQUEST,
            Self::UnrecognisedCredential | Self::NoCredential(_) | Self::AdminClosed => {
                StatusCode::UNAUTHORIZED
            }
            Self::ForeignIdentity
            | Self::NotOwnModule
            | Self::InvalidUserName
            | Self::OriginNotAllowed
            | Self::NotGranted(_)
            | Self::AdminExposed
            | Self::AdminForeign
            | Self::AdminByCookie
            | Self::NotAdminTenant => StatusCode::FORBIDDEN,
            Self::Route(RouteError::NotFound) | Self::NoInstance(_) | Self::NoModuleAtPort => {
                StatusCode::NOT_FOUND
            }
            Self::Route(RouteError::MethodNotAllowed(_)) => StatusCode::METHOD_NOT_ALLOWED,
            Self::Body(PayloadError::TooLarge(_)) => StatusCode::PAYLOAD_TOO_LARGE,
            Self::LineTooLong(_) => StatusCode::URI_TOO_LONG,
            Self::UnknownExpectation => StatusCode::EXPECTATION_FAILED,
            Self::HeadersTooLarge(_) | Self::TooManyHeaders(_) => {
                StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE
            }
            Self::Route(_) | Self::Body(PayloadError::Gone) => StatusCode::INTERNAL_SERVER_ERROR,
            Self::UnknownCoding => StatusCode::NOT_IMPLEMENTED,
            Self::Switch(refusal) => refusal.status(),
            Self::ByFilter(reply) => reply.status,
            Self::FilterFailed(_)
            | Self::Upstream { error: UpstreamError::RequestFilter(_), .. }
            | Self::NoInstanceForAuth(_)
            | Self::Withheld { .. }
            | Self::OverLimit(OverLimit::Gateway) => StatusCode::SERVICE_UNAVAILABLE,
            Self::Upstream { error: UpstreamError::Timeout(_), .. } => StatusCode::GATEWAY_TIMEOUT,
            Self::Upstream { .. } | Self::Malformed(..) => StatusCode::BAD_GATEWAY,
        }
    }

    /// The headers that its response has in any protocol.
    pub fn headers(&self) -> HeaderMap {
        let line = match self {
            Self::OverLimit(_) => Some((RETRY_AFTER, HeaderValue::from_static("1"))),
            Self::Route(RouteError::MethodNotAllowed(methods)) => {
                HeaderValue::from_str(methods).ok().map(|methods| (ALLOW, methods))
            }
            _ => self.ends_connection().then(|| (CONNECTION, HeaderValue::from_static("close"))),
        };
        line.into_iter().collect()
    }

    /// Whether the connection must close, because it is in doubt where the next request starts.
    fn ends_connection(&self) -> bool {
        matches!(
            self,
            Self::LineTooLong(_)
                | Self::HeadersTooLarge(_)
                | Self::UnknownCoding
                | Self::Body(PayloadError::Broken(_))
                | Self::Upstream {
                    error: UpstreamError::RequestBody(_)
                        | UpstreamError::ClientStalled(_)
                        | UpstreamError::RequestFilter(_),
                    ..
                }
        )
    }
}
