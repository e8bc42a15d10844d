//! Fetches descriptors from another Okapi or Oribi.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::StatusCode;
use oribi_catalog::{Module, ModuleDescriptor, ModuleId};
use oribi_gateway::upstream::Endpoint;
use serde_json::value::RawValue;

use crate::{
    Control,
    error::{ApiError, Result, invalid, not_found},
    fetch::Fetch,
    state::Change,
};

const TIMEOUT: Duration = Duration::from_hours(1);
/// FOLIO's whole registry is several hundred megabytes.
const MAX_ANSWER_BYTES: usize = 2 << 30;

async fn get(remote: &Endpoint, path: &str, query: &str, body: String) -> Result<Bytes> {
    let failed = |cause: String| invalid(format!("pull: {remote}{path}: {cause}"));
    let request = Fetch::get(remote, [path, query].concat()).body("application/json", body);
    match request.send(TIMEOUT, MAX_ANSWER_BYTES).await {
        Ok((StatusCode::OK, body)) => Ok(body),
        Ok((status, _)) => Err(failed(format!("status {status}"))),
        Err(error) => Err(failed(error.to_string())),
    }
}

async fn first_working(urls: &[String]) -> Result<Endpoint> {
    for remote in urls.iter().filter_map(|url| url.parse::<Endpoint>().ok()) {
        match get(&remote, "/_/version", "", String::new()).await {
            Ok(_) => return Ok(remote),
            Err(error) => tracing::warn!("{error}"),
        }
    }
    Err(not_found("pull: none of remote URLs work"))
}

/// Parses the other registry's descriptors. An invalid one is logged and skipped.
fn usable_modules(answer: &[u8]) -> Result<Vec<Arc<Module>>> {
    let items: Vec<&RawValue> =
        serde_json::from_slice(answer).map_err(|error| invalid(format!("pull: {error}")))?;
    let parse = |item: &RawValue| -> Result<Option<ModuleDescriptor>> {
        let descriptor: ModuleDescriptor = oribi_input::from_json(item.get().as_bytes())?;
        (!descriptor.id.is_reserved())
            .then(|| Ok(descriptor.validate_pulled().map(|()| descriptor)?))
            .transpose()
    };
    let parsed = items.into_iter().map(|item| {
        parse(item)
            .inspect_err(|error| tracing::warn!("pull skips a descriptor: {:?}", error.to_string()))
    });
    Ok(parsed.flatten().flatten().map(Module::new).collect())
}

impl Control {
    /// Copies the missing descriptors from the first of `urls` that answers, and returns the modules that
    /// were added.
    pub(crate) async fn pull(&self, urls: &[String]) -> Result<Vec<Arc<Module>>> {
        let remote = first_working(urls).await?;
        let known: serde_json::Value =
            self.state().await.registry.iter().map(|module| module.id.as_str()).collect();
        let answer = get(&remote, "/_/proxy/modules", "?full=true", known.to_string()).await?;
        let parsed = tokio::task::spawn_blocking(move || usable_modules(&answer)).await;
        let mut modules = parsed.map_err(|error| ApiError::Failed(error.to_string()))??;

        let mut state = self.state().await;
        let mut trial = state.registry.clone();
        modules.retain(|module| {
            trial.get(&module.id).is_none() && state.service(module.id.product()).is_none() && {
                trial.insert(module.clone());
                true
            }
        });
        let ids: Vec<ModuleId> = modules.iter().map(|module| module.id.clone()).collect();
        for id in trial.prune(&ids) {
            tracing::warn!("pull skips {id}: its dependencies cannot be met");
        }
        modules.retain(|module| trial.get(&module.id).is_some());
        state.commit(modules.iter().cloned().map(Change::PutModule)).await?;
        Ok(modules)
    }
}
