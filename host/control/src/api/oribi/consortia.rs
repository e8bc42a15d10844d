//! `/_/consortia`: groups of tenants, and the edges along which a request may switch between them.

use oribi_catalog::Consortium;
use oribi_http::Reply;

use crate::{
    api::{
        authorization,
        call::Call,
        json::{no_content, ok},
    },
    error::{Result, invalid, not_found},
    state::Change,
};

const MAX_ID_BYTES: usize = 64;

pub async fn list(call: Call) -> Result<Reply> {
    ok(&call.state().await.consortia.values().collect::<Vec<_>>())
}

pub async fn get(call: Call) -> Result<Reply> {
    let id = call.param("consortiumId");
    ok(call.state().await.consortia.get(&id).ok_or_else(|| not_found(id))?)
}

pub async fn put(call: Call) -> Result<Reply> {
    let (id, given): (_, Consortium) = (call.param("consortiumId"), call.json()?);
    let is_plain = id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    if !is_plain || id.len() > MAX_ID_BYTES {
        return Err(invalid(format!("id: must be up to {MAX_ID_BYTES} letters, digits, - and _")));
    }
    if !given.id.is_empty() && given.id != id {
        return Err(invalid("id: differs from the one in the path"));
    }
    let consortium = Consortium { id, ..given };
    authorization::check_consortium(&call, &consortium)?;
    let mut state = call.state().await;
    let why_ineligible = |tenant: &str| match state.consortium_of(tenant) {
        Some(other) if other.id != consortium.id => {
            Some(format!("{tenant} is in the consortium {}", other.id))
        }
        _ => state.tenant(tenant).is_err().then(|| format!("No such Tenant {tenant}")),
    };
    consortium.validate(why_ineligible).map_err(invalid)?;
    let reply = ok(&consortium);
    state.commit([Change::PutConsortium(consortium)]).await?;
    reply
}

pub async fn delete(call: Call) -> Result<Reply> {
    let (id, mut state) = (call.param("consortiumId"), call.state().await);
    if !state.consortia.contains_key(&id) {
        return Err(not_found(id));
    }
    state.commit([Change::DeleteConsortium(id)]).await?;
    no_content()
}
