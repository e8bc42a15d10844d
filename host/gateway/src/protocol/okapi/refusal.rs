//! Refusals as Okapi words them: in plain text.

use oribi_http::Reply;

use crate::protocol::Refusal;

pub(super) fn reply_for(refusal: Refusal) -> Reply {
    if let Refusal::ByFilter(reply) = refusal {
        return *reply;
    }
    let mut reply = Reply::text(refusal.status(), message(&refusal));
    reply.headers.extend(refusal.headers());
    reply
}

pub(super) fn message(refusal: &Refusal) -> String {
    match refusal {
        Refusal::TemplateInTenant => "tenantId must not contain ${".into(),
        Refusal::DifferentTenants => {
            "Different tenants in X-Okapi-Tenant and /_/invoke/tenant. Name only one".into()
        }
        Refusal::DifferentTokens => {
            "Different tokens in Authentication and X-Okapi-Token. Use only one of them".into()
        }
        Refusal::AdminByCookie => {
            "A page of another origin administers only with a token in X-Okapi-Token".into()
        }
        Refusal::Upstream { .. } | Refusal::Malformed(..) => {
            format!("proxyClient failure: {refusal}")
        }
        _ => refusal.to_string(),
    }
}
