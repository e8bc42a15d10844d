//! Tells the tenant's permissions module which permissions the other modules define.

use std::sync::Arc;

use http::HeaderMap;
use oribi_catalog::{AUTH_PRODUCT, DIRECTORY_PRODUCT, Module, PermissionsApi, RoutingEntry, list};
use oribi_http::Query;
use oribi_sandbox::Eviction;
use oribi_store::{Entry, Write};
use serde_json::Value;

use super::{Installer, ModuleChange, Options, step::is_permissions_module};
use crate::{
    Control,
    api::pretty,
    error::{Result, invalid},
    state::Change,
};

fn api_of(permissions_module: &Module) -> Result<(PermissionsApi, &RoutingEntry)> {
    let bad = || {
        invalid(format!(
            "Bad _tenantPermissions interface in module {}. No path to POST to",
            permissions_module.id
        ))
    };
    let interface =
        permissions_module.system_interface(PermissionsApi::INTERFACE).ok_or_else(bad)?;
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
    /// The tenant's permissions module, if it has one.
    async fn permissions_module(&self) -> Result<Option<Arc<Module>>> {
        let state = self.control.state().await;
        Ok(state
            .tenant(&self.tenant)?
            .modules
            .values()
            .find(|it| is_permissions_module(it))
            .cloned())
    }

    pub(super) async fn tell_permissions_module(&self, change: &ModuleChange) -> Result<()> {
        // A service that defines no permissions can be enabled or disabled while that module is down.
        if change.module().is_some_and(|it| it.service().is_some() && it.permission_sets.is_none())
        {
            return Ok(());
        }
        let permissions_module = self.permissions_module().await?;
        let (Some(permissions_module), Some(module)) = (permissions_module, change.module()) else {
            return Ok(());
        };
        let displaced: Vec<_> = change.displaces.iter().map(|old| old.id.product()).collect();
        let body = |api: PermissionsApi| match change.to {
            Some(_) => Some(api.announcement(module, &displaced)),
            None => api.withdrawal(&module.id),
        };
        self.post(module, &permissions_module, body).await
    }

    pub(super) async fn announce(
        &self,
        module: &Module,
        permissions_module: &Module,
    ) -> Result<()> {
        self.post(module, permissions_module, |api| Some(api.announcement(module, &[]))).await
    }

    pub(super) async fn announce_all(&self, permissions_module: &Module) -> Result<()> {
        let mut modules = Vec::from_iter(
            self.control.state().await.tenant(&self.tenant)?.modules.values().cloned(),
        );
        modules.sort_by(|a, b| a.id.as_str().cmp(b.id.as_str()));
        for module in modules {
            self.announce(&module, permissions_module).await?;
        }
        Ok(())
    }

    async fn post(
        &self,
        subject: &Module,
        permissions_module: &Module,
        body: impl FnOnce(PermissionsApi) -> Option<Value>,
    ) -> Result<()> {
        // A Wasm filter that defines no permissions can be enabled or disabled while the permissions
        // module is down.
        let is_plain_filter = subject.permission_sets.is_none()
            && self.control.state().await.components.contains_key(&subject.id);
        if is_plain_filter || !self.options.invokes(&permissions_module.id) {
            return Ok(());
        }
        let (api, entry) = api_of(permissions_module)?;
        if let Some(body) = body(api) {
            let call = oribi_gateway::SystemCall {
                body: pretty(&body)?.into(),
                ..self.system_call(permissions_module, entry, "POST")
            };
            let outcome =
                oribi_gateway::system_call(&self.control.current.load_full(), &call).await;
            // A call that has failed may have changed the sets all the same.
            self.tell_auth_of_new_sets(permissions_module).await;
            outcome?;
        }
        Ok(())
    }

    /// Makes `oribi-auth` drop its cached permission sets. The built-in directory is skipped: it notifies
    /// auth itself, and keeps no copy that could be outdated.
    async fn tell_auth_of_new_sets(&self, permissions_module: &Module) {
        if permissions_module.id.product() == DIRECTORY_PRODUCT {
            return;
        }
        // The key and its meaning are those of `filters/auth/src/eviction.rs`.
        let second = self.control.services.clock.now_ms() / 1000;
        let write = Write::FilterEntry {
            tenant: self.tenant.clone(),
            product: AUTH_PRODUCT,
            key: "sets-changed".into(),
            entry: Some(Entry { value: second.to_string().into(), expires_ms: i64::MAX }),
        };
        if let Err(error) = self.control.state().await.commit([Change::FilterState(write)]).await {
            tracing::warn!(
                "old members of the sets of tenant {} may stay cached: {error}",
                self.tenant
            );
        }
        self.control.current.load().evict_everywhere(Eviction::Users(self.tenant.clone()));
    }
}

impl Control {
    /// Posts the current permissions of an enabled module to the permissions module of each of `tenants`.
    pub(crate) async fn announce_to(
        self: &Arc<Self>,
        tenants: &[String],
        module: &Arc<Module>,
        request_id: &str,
    ) -> Result<()> {
        for tenant in tenants {
            let options = Options::parse(&Query::default())?;
            let installer =
                Installer::new(self, tenant, options, request_id, &HeaderMap::new()).await?;
            if let Some(permissions_module) = installer.permissions_module().await? {
                installer.announce(module, &permissions_module).await?;
            }
        }
        Ok(())
    }

    /// Posts the permissions of the modules that tenants gained at startup. A new binary's built-in
    /// modules may define new permissions, and so may a filter from `--filter`.
    pub(crate) async fn announce_modules_enabled_at_start(self: &Arc<Self>) {
        let unannounced = std::mem::take(&mut self.state().await.unannounced);
        for (tenant, id) in unannounced {
            let announce = async {
                let module = self.state().await.module(id.as_str())?.clone();
                self.announce_to(std::slice::from_ref(&tenant), &module, "start").await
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
