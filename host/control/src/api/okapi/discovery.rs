//! `/_/discovery`: where modules run, and whether they answer.

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use http::{HeaderValue, StatusCode, header::ALLOW};
use oribi_http::Reply;
use schemars::JsonSchema;
use serde::Serialize;

use crate::{
    api::{
        call::Call,
        json::{created, no_content, ok},
    },
    deploy::probe,
    error::{Result, invalid, not_found},
    state::{Change, Instance, records::Deployment},
};

const CONCURRENT_PROBES: usize = 64;

pub async fn create(call: Call) -> Result<Reply> {
    let mut requested: Deployment = call.json()?;
    let module = requested.srvc_id.clone().ok_or_else(|| invalid("Needs srvcId"))?;
    let record = match &requested.node_id {
        None => register(&call, requested).await?,
        Some(node) => {
            let state = call.state().await;
            if requested.descriptor.is_none() {
                let declared = state.module(&module)?.launch_descriptor.clone();
                requested.descriptor =
                    Some(declared.ok_or_else(|| {
                        invalid(format!("Module {module} has no launchDescriptor"))
                    })?);
            }
            call.control.check_is_this_node(&state, node)?;
            drop(state);
            call.control.launch(requested, true).await?
        }
    };
    created(&call.request.path, &[&module, record.inst_id.as_deref().unwrap_or_default()], &record)
}

async fn register(call: &Call, record: Deployment) -> Result<Deployment> {
    if record.descriptor.is_some() {
        return Err(invalid("missing nodeId"));
    }
    let id = record.inst_id.clone().ok_or_else(|| invalid("Needs instId"))?;
    let endpoint = record
        .url
        .as_deref()
        .map(str::parse)
        .transpose()
        .map_err(|error| invalid(format!("url: {error}")))?;
    let mut state = call.state().await;
    if let Some(service) = record.srvc_id.as_ref().and_then(|id| state.module(id).ok()?.service()) {
        let name = &service.name;
        return Err(invalid(format!("srvcId: {name} is a service, whose instances are its urls")));
    }
    if state.instances.contains_key(&id) {
        return Err(invalid(format!("Duplicate instId {id}")));
    }
    let instance =
        Instance { record: record.clone(), endpoint: endpoint.map(Arc::new), is_stored: true };
    state.commit([Change::PutInstance(id, instance.into())]).await?;
    Ok(record)
}

/// The instances that the path names: all, those of a module, or one.
struct Selector {
    module: Option<String>,
    instance: Option<String>,
}

impl Selector {
    fn of(call: &Call) -> Self {
        Self {
            module: call.optional_param("serviceId"),
            instance: call.optional_param("instanceId"),
        }
    }

    fn matches(&self, record: &Deployment) -> bool {
        (self.module.is_none() || self.module == record.srvc_id)
            && (self.instance.is_none() || self.instance == record.inst_id)
    }

    fn check_found(&self, count: usize) -> Result<()> {
        match (&self.module, &self.instance) {
            (Some(module), Some(instance)) if count == 0 => {
                Err(not_found(format!("{module}/{instance}")))
            }
            (Some(module), None) if count == 0 => Err(not_found(module)),
            _ => Ok(()),
        }
    }

    async fn select(&self, call: &Call) -> Result<Vec<Instance>> {
        let selected: Vec<_> = call
            .state()
            .await
            .instances
            .values()
            .filter(|instance| self.matches(&instance.record))
            .cloned()
            .collect();
        self.check_found(selected.len()).map(|()| selected)
    }

    fn answer(&self, items: &[impl Serialize]) -> Result<Reply> {
        match items {
            [one] if self.instance.is_some() => ok(one),
            _ => ok(items),
        }
    }
}

pub async fn get(call: Call) -> Result<Reply> {
    let selector = Selector::of(&call);
    selector.answer(
        &selector.select(&call).await?.iter().map(|instance| &instance.record).collect::<Vec<_>>(),
    )
}

pub async fn delete(call: Call) -> Result<Reply> {
    let selector = Selector::of(&call);
    selector
        .check_found(call.control.remove_instances(|record| selector.matches(record)).await?)?;
    no_content()
}

/// Answers 405. Okapi declares this route too, and does not implement it.
pub async fn put(_: Call) -> Result<Reply> {
    let mut reply =
        Reply::text(StatusCode::METHOD_NOT_ALLOWED, "Remove the instance, and register it again");
    reply.headers.insert(ALLOW, HeaderValue::from_static("GET, DELETE"));
    Ok(reply)
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Health {
    inst_id: Option<String>,
    srvc_id: Option<String>,
    health_message: String,
    health_status: bool,
}

pub async fn health(call: Call) -> Result<Reply> {
    let selector = Selector::of(&call);
    let reports: Vec<_> = stream::iter(selector.select(&call).await?)
        .map(report)
        .buffered(CONCURRENT_PROBES)
        .collect()
        .await;
    selector.answer(&reports)
}

async fn report(Instance { record, endpoint, .. }: Instance) -> Health {
    let message = match endpoint {
        Some(endpoint) => {
            probe(&endpoint).await.map_or_else(|error| format!("Fail: {error}"), |()| "OK".into())
        }
        None => "Unknown".into(),
    };
    Health {
        inst_id: record.inst_id,
        srvc_id: record.srvc_id,
        health_status: message == "OK",
        health_message: message,
    }
}
