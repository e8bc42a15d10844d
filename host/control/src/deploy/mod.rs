//! Launches modules on this node, as processes or containers, and enters them in discovery.

mod docker;
mod launcher;
mod process;

use std::{collections::BTreeMap, ops::Range, sync::Arc};

use oribi_catalog::{ModuleId, list};

pub use docker::DockerRegistry;
pub(crate) use launcher::{Launcher, probe};

use crate::{
    Control,
    error::{ApiError, Result, invalid, not_found},
    state::{Change, Instance, State, records::Deployment},
};

#[derive(Clone)]
pub struct DeploySettings {
    pub is_allowed: bool,
    /// This node's id, and the host in the URLs of what it launches.
    pub host: String,
    pub node_url: String,
    pub node_name: Option<String>,
    pub ports: Range<u16>,
    /// Overrides a descriptor's `waitIterations`.
    pub wait_iterations: Option<u32>,
    pub docker_url: String,
    pub docker_registries: Vec<DockerRegistry>,
    /// Where containers' ports are published, if not on `host`.
    pub container_host: Option<String>,
}

impl Control {
    pub(crate) fn node_name<'a>(&'a self, state: &'a State) -> Option<&'a str> {
        state.node_name.as_deref().or(self.launcher.settings.node_name.as_deref())
    }

    pub(crate) fn check_is_this_node(&self, state: &State, name: &str) -> Result<()> {
        let node = &self.launcher.settings;
        let is_ours =
            name == node.host || name == node.node_url || Some(name) == self.node_name(state);
        if is_ours { Ok(()) } else { Err(not_found(format!("Node {name} not found"))) }
    }

    /// Launches `requested.descriptor`, and adds the instance to discovery. With `is_stored`, the launch
    /// is repeated whenever the gateway starts.
    pub(crate) async fn launch(
        &self,
        requested: Deployment,
        is_stored: bool,
    ) -> Result<Deployment> {
        if !self.launcher.settings.is_allowed {
            return Err(ApiError::Forbidden(
                "Launching processes and containers needs --allow-deploy".into(),
            ));
        }
        let module = requested.srvc_id.clone().ok_or_else(|| invalid("Needs srvcId"))?;
        let descriptor =
            requested.descriptor.as_ref().ok_or_else(|| invalid("No LaunchDescriptor"))?;
        let id = requested.inst_id.clone().unwrap_or_else(|| uuid::Uuid::new_v4().to_string());
        let is_taken =
            |state: &State| state.instances.get(&id).is_some_and(|other| other.endpoint.is_some());

        let state = self.state().await;
        if is_taken(&state) {
            return Err(invalid(format!("already deployed: {id}")));
        }
        let entries = list(&descriptor.env).iter().chain(state.env.values());
        let env: BTreeMap<_, _> =
            entries.filter_map(|entry| entry.name.clone().zip(entry.value.clone())).collect();
        drop(state);

        let endpoint = self.launcher.start(&id, &module, descriptor, env).await?;
        let node_id = requested.node_id.clone().or(Some(self.launcher.settings.host.clone()));
        let record = Deployment {
            inst_id: Some(id.clone()),
            node_id,
            url: Some(endpoint.to_string()),
            ..requested
        };
        let instance =
            Instance { record: record.clone(), endpoint: Some(Arc::new(endpoint)), is_stored };

        let mut state = self.state().await;
        let committed = match is_taken(&state) {
            true => Err(invalid(format!("Duplicate instId {id}"))),
            false => state.commit([Change::PutInstance(id.clone(), instance.into())]).await,
        };
        drop(state);
        if committed.is_err() {
            self.launcher.stop(&id).await;
        }
        committed.map(|()| record)
    }

    /// Takes instances out of discovery, and then stops those that this node launched.
    pub(crate) async fn remove_instances(
        &self,
        is_unwanted: impl Fn(&Deployment) -> bool,
    ) -> Result<usize> {
        let mut state = self.state().await;
        let ids: Vec<_> = state
            .instances
            .iter()
            .filter(|(_, instance)| is_unwanted(&instance.record))
            .map(|(id, _)| id.clone())
            .collect();
        state.commit(ids.iter().cloned().map(Change::DeleteInstance).collect::<Vec<_>>()).await?;
        drop(state);
        for id in &ids {
            self.launcher.stop(id).await;
        }
        Ok(ids.len())
    }

    pub(crate) async fn ensure_running(&self, id: &ModuleId) -> Result<()> {
        let state = self.state().await;
        let is_in_process = id.is_reserved() || state.components.contains_key(id);
        if is_in_process
            || self.current.load().instances.get(id.as_str()).is_some_and(|all| !all.is_empty())
        {
            return Ok(());
        }
        let no_launch = || invalid(format!("Module {id} has no launchDescriptor"));
        let descriptor =
            Some(state.module(id.as_str())?.launch_descriptor.clone().ok_or_else(no_launch)?);
        drop(state);
        self.launch(
            Deployment { srvc_id: Some(id.to_string()), descriptor, ..Deployment::default() },
            true,
        )
        .await
        .map(drop)
    }

    pub(crate) async fn stop_if_unused(&self, id: &ModuleId) -> Result<()> {
        if self.state().await.users_of(id).next().is_none() {
            self.remove_instances(|record| {
                record.node_id.is_some() && record.srvc_id.as_deref() == Some(id.as_str())
            })
            .await?;
        }
        Ok(())
    }

    pub(crate) async fn relaunch_stored(&self) {
        let mut launches = Vec::new();
        for (id, instance) in self.state().await.instances.iter().filter(|(_, instance)| {
            instance.record.node_id.is_some() && instance.endpoint.is_none()
        }) {
            let (id, record) = (id.clone(), instance.record.clone());
            launches.push(async move {
                if let Err(error) = self.launch(record, true).await {
                    tracing::error!(
                        "cannot launch the stored instance {id:?}: {:?}",
                        error.to_string()
                    );
                }
            });
        }
        futures_util::future::join_all(launches).await;
    }
}
