//! `/_/deployment` and `/_/discovery/nodes`: this node, and the modules that it has launched.

use oribi_http::Reply;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use crate::{
    api::{
        call::Call,
        json::{created, no_content, ok},
    },
    error::{Result, invalid, not_found},
    state::{Change, State, records::Deployment},
};

#[skip_serializing_none]
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Node {
    node_id: Option<String>,
    url: Option<String>,
    node_name: Option<String>,
}

fn this_node(call: &Call, state: &State) -> Node {
    let settings = &call.control.launcher.settings;
    Node {
        node_id: Some(settings.host.clone()),
        url: Some(settings.node_url.clone()),
        node_name: call.control.node_name(state).map(Into::into),
    }
}

pub async fn nodes(call: Call) -> Result<Reply> {
    ok(&[this_node(&call, &*call.state().await)])
}

pub async fn node(call: Call) -> Result<Reply> {
    let state = call.state().await;
    call.control.check_is_this_node(&state, &call.param("nodeId"))?;
    ok(&this_node(&call, &state))
}

pub async fn name_node(call: Call) -> Result<Reply> {
    let (id, new): (_, Node) = (call.param("nodeId"), call.json()?);
    let mut state = call.state().await;
    call.control.check_is_this_node(&state, &id)?;
    let old = this_node(&call, &state);
    if new.node_id != old.node_id {
        return Err(invalid(format!("Can not change nodeId for node {id}")));
    }
    if new.url != old.url {
        return Err(invalid(format!("Can not change the URL for node {id}")));
    }
    state.commit([Change::NameNode(new.node_name.clone())]).await?;
    ok(&new)
}

fn launched(state: &State) -> impl Iterator<Item = &Deployment> {
    state
        .instances
        .values()
        .filter(|instance| instance.record.node_id.is_some() && instance.endpoint.is_some())
        .map(|instance| &instance.record)
}

fn named<'a>(call: &Call, state: &'a State) -> Result<&'a Deployment> {
    let id = call.param("instanceId");
    launched(state)
        .find(|record| record.inst_id.as_ref() == Some(&id))
        .ok_or_else(|| not_found(format!("not found: {id}")))
}

pub async fn create(call: Call) -> Result<Reply> {
    let record = call.control.launch(call.json()?, false).await?;
    created(&call.request.path, &[record.inst_id.as_deref().unwrap_or_default()], &record)
}

pub async fn list(call: Call) -> Result<Reply> {
    ok(&launched(&*call.state().await).collect::<Vec<_>>())
}

pub async fn get(call: Call) -> Result<Reply> {
    ok(named(&call, &*call.state().await)?)
}

pub async fn delete(call: Call) -> Result<Reply> {
    let id = named(&call, &*call.state().await)?.inst_id.clone();
    call.control.remove_instances(|record| record.inst_id == id).await?;
    no_content()
}
