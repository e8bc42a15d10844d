//! `/_/filters`: the registered Wasm filters.

use http::StatusCode;
use oribi_catalog::{Grants, Hook, Manifest, ModuleId};
use oribi_http::Reply;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::Value;
use serde_with::skip_serializing_none;

use crate::{
    Signatures,
    api::{
        call::Call,
        json::{created, ok},
        okapi::modules,
    },
    error::{Result, not_found},
    filters::Upload,
    state::State,
};

#[skip_serializing_none]
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "Filter")]
pub struct View<'a> {
    id: &'a ModuleId,
    product: &'a str,
    version: &'a str,
    name: Option<&'a String>,
    bundled: bool,
    hooks: &'a [Hook],
    /// Whether the filter is a guard: its `pre` or `post` hook decides who gets in.
    guard: bool,
    /// The grants that the filter needs.
    grants: Option<Grants>,
    config_schema: Option<&'a Value>,
    /// The manifest that was supplied separately, if the component does not export one.
    #[schemars(with = "Option<Value>")]
    manifest: Option<&'a Manifest>,
    digest: &'a str,
    size: usize,
    /// The signatures that came with the component. They have been checked only if the gateway has
    /// `--trusted-keys`.
    signatures: Option<&'a Signatures>,
    tenants: Vec<&'a str>,
    error: Option<&'a String>,
}

#[derive(Serialize, JsonSchema)]
#[serde(untagged)]
pub enum Listed<'a> {
    Loaded(View<'a>),
    Failed { file: String, error: String },
}

fn view<'a>(state: &'a State, id: &ModuleId) -> Result<View<'a>> {
    let (id, component) = state.components.get_key_value(id).ok_or_else(|| not_found(id))?;
    let record = &component.record;
    Ok(View {
        id,
        product: id.product(),
        version: id.version(),
        name: record.manifest.descriptor.name.as_ref(),
        bundled: id.is_bundled(),
        hooks: &record.hooks,
        guard: record.manifest.guard,
        grants: component.program.as_ref().ok().map(|program| program.needed_grants()),
        config_schema: record.manifest.config_schema.as_ref(),
        manifest: Some(&record.manifest)
            .filter(|_| !component.program.as_ref().is_ok_and(|program| program.describes_itself)),
        digest: &record.digest,
        size: record.size,
        signatures: record.signatures.as_ref(),
        tenants: state.users_of(id).collect(),
        error: component.program.as_ref().err(),
    })
}

pub async fn list(call: Call) -> Result<Reply> {
    let state = call.state().await;
    let registered = state.components.keys().map(|id| view(&state, id).map(Listed::Loaded));
    let failed = call
        .control
        .folder
        .failures()
        .into_iter()
        .map(|(file, error)| Ok(Listed::Failed { file, error }));
    ok(&registered.chain(failed).collect::<Result<Vec<_>>>()?)
}

pub async fn get(call: Call) -> Result<Reply> {
    let state = call.state().await;
    ok(&view(&state, &state.module(&call.param("moduleId"))?.id)?)
}

pub async fn download(call: Call) -> Result<Reply> {
    let state = call.state().await;
    let View { id, digest, .. } = view(&state, &state.module(&call.param("moduleId"))?.id)?;
    let (missing, digest) = (not_found(format!("{id} is part of the gateway")), digest.to_owned());
    drop(state);
    let bytes = call.control.services.store.component(&digest).await?.ok_or(missing)?;
    Ok(Reply::new(StatusCode::OK, "application/wasm", bytes))
}

/// The query parameters `manifest` and `signatures` carry what the filters folder has in separate files.
pub async fn upload(call: Call) -> Result<Reply> {
    let [manifest, signatures] =
        ["manifest", "signatures"].map(|it| call.query.get(it).map(Into::into));
    let upload = Upload { bytes: call.request.body[..].into(), manifest, signatures };
    let id = call.control.register_filter(upload).await?;
    created(&call.request.path, &[id.as_str()], &view(&*call.state().await, &id)?)
}

pub async fn delete(call: Call) -> Result<Reply> {
    let state = call.state().await;
    view(&state, &state.module(&call.param("moduleId"))?.id)?;
    drop(state);
    modules::delete(call).await
}
