//! `/_/env`: variables for launched modules.

use oribi_catalog::EnvEntry;
use oribi_http::Reply;

use crate::{
    api::{
        call::Call,
        json::{created, no_content, ok},
    },
    error::{Result, invalid, not_found},
    state::Change,
};

pub async fn put(call: Call) -> Result<Reply> {
    let entry: EnvEntry = call.json()?;
    let name = entry.name.clone().ok_or_else(|| invalid("missing name"))?;
    entry.value.as_ref().ok_or_else(|| invalid("missing value"))?;
    call.state().await.commit([Change::PutEnv(name.clone(), entry.clone())]).await?;
    created(&call.request.path, &[&name], &entry)
}

pub async fn list(call: Call) -> Result<Reply> {
    ok(&call.state().await.env.values().collect::<Vec<_>>())
}

pub async fn get(call: Call) -> Result<Reply> {
    let name = call.param("id");
    ok(call.state().await.env.get(&name).ok_or_else(|| not_found(&name))?)
}

pub async fn delete(call: Call) -> Result<Reply> {
    let name = call.param("id");
    let mut state = call.state().await;
    state.env.get(&name).ok_or_else(|| not_found(&name))?;
    state.commit([Change::DeleteEnv(name)]).await?;
    no_content()
}
