//! Tells the tenant's permissions module which permissions the other modules define.

use std::sync::Arc;

use http::HeaderMap;
use oribi_catalog::{Module, PermissionsApi, RoutingEntry, list};
use oribi_http::Query;
use serde_json::Value;

use super::{Installer, Options, step::takes_permissions};
use crate::{
    Control,
    api::pretty,
    error::{Result, invalid},
};

fn api_of(receiver: &Module) -> Result<(PermissionsApi, &RoutingEntry)> {
    let bad = || {
        invalid(format!(
            "Bad _tenantPermissions interface in module {}. No path to POST to",
            receiver.id
        ))
    };
    let interface = receiver.system_interface(PermissionsApi::INTERFACE).ok_or_else(bad)?;
    let unknown = || {
        invalid(format!(
            "Unknown version of _tenantPermissions interface in use {}.",
            interface.version
        ))
    };
    let api = PermissionsApi::of(&interface.version).ok_or_else(unknown)?;
    Ok((api, list(&interface.handlers).iter().rfind(|entry| entry.allows("POST")).ok_or_else(bad)?))
}

impl Installer {
    pub(super) async fn tell_permissions_module(
        &self,
        module: &Module,
        is_enabled: bool,
    ) -> Result<()> {
        let receiver = self
            .control
            .state()
            .await
            .tenant(&self.tenant)?
            .modules
            .values()
            .find(|module| takes_permissions(module))
            .cloned();
        match receiver {
            Some(receiver) if is_enabled => self.announce(module, &receiver).await,
            Some(receiver) => self.post(module, &receiver, |api| api.withdrawal(&module.id)).await,
            None => Ok(()),
        }
    }

    pub(super) async fn announce(&self, module: &Module, receiver: &Module) -> Result<()> {
        self.post(module, receiver, |api| Some(api.announcement(module))).await
    }

    pub(super) async fn announce_all(&self, receiver: &Module) -> Result<()> {
        let mut modules = Vec::from_iter(
            self.control.state().await.tenant(&self.tenant)?.modules.values().cloned(),
        );
        modules.sort_by(|a, b| a.id.as_str().cmp(b.id.as_str()));
        for module in modules {
            self.announce(&module, receiver).await?;
        }
        Ok(())
    }

    async fn post(
        &self,
        subject: &Module,
        receiver: &Module,
        body: impl FnOnce(PermissionsApi) -> Option<Value>,
    ) -> Result<()> {
        // Such a filter must come and go even while the permissions module is down.
        let is_plain_filter = subject.permission_sets.is_none()
            && self.control.state().await.components.contains_key(&subject.id);
        if is_plain_filter || !self.options.invokes(&receiver.id) {
            return Ok(());
        }
        let (api, entry) = api_of(receiver)?;
        if let Some(body) = body(api) {
            let call = oribi_gateway::SystemCall {
                body: pretty(&body)?.into(),
                ..self.system_call(receiver, entry, "POST")
            };
            oribi_gateway::system_call(&self.control.current.load_full(), &call).await?;
        }
        Ok(())
    }
}

impl Control {
    /// A new binary's built-in module may define new permissions.
    pub(crate) async fn announce_moved_modules(self: &Arc<Self>) {
        let moved = std::mem::take(&mut self.state().await.moved);
        for (tenant, id) in moved {
            let announce = async {
                let module = self.state().await.module(id.as_str())?.clone();
                let installer = Installer::new(
                    self,
                    &tenant,
                    Options::parse(&Query::default())?,
                    "start",
                    &HeaderMap::new(),
                )
                .await?;
                installer.tell_permissions_module(&module, true).await
            };
            if let Err(error) = announce.await {
                tracing::warn!(
                    "cannot post the permissions of {id} for tenant {tenant}; reinstall it: {:?}",
                    error.to_string()
                );
            }
        }
    }
}
