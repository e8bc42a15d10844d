//! Calls a module's `_tenant` interface, in each of its versions.

use std::{sync::Arc, time::Duration};

use http::header::LOCATION;
use oribi_catalog::{Interface, InterfaceType, Module, RoutingEntry, list};
use oribi_gateway::{SystemCall, SystemError, upstream::Endpoint};
use oribi_http::Reply;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Installer, ModuleChange};
use crate::{
    api::pretty,
    error::{ApiError, Result, invalid},
};

const DISABLE_PATH: &str = "/_/tenant/disable";
const RETRIES: u32 = 10;
const RETRY_DELAY: Duration = Duration::from_secs(4);
const FIRST_POLL_DELAY: Duration = Duration::from_millis(300);
const MAX_POLL_DELAY: Duration = Duration::from_secs(30);
const SEGMENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

#[derive(Default, Deserialize)]
struct TenantJob {
    id: Option<String>,
    complete: Option<bool>,
    error: Option<String>,
    messages: Option<Vec<String>>,
}

fn job_in(reply: &Reply) -> Option<TenantJob> {
    serde_json::from_slice(reply.body.as_whole()?).ok()
}

fn handler<'a>(
    interface: &'a Interface,
    method: &str,
    is_wanted: impl Fn(&str) -> bool,
) -> Option<&'a RoutingEntry> {
    let declared = list(&interface.handlers)
        .iter()
        .filter(|_| interface.interface_type == Some(InterfaceType::System));
    declared.into_iter().find(|entry| entry.allows(method) && is_wanted(entry.pattern_or_path()))
}

impl Installer {
    pub(super) async fn call_tenant_api(&self, change: &ModuleChange) -> Result<()> {
        match (change.from.as_deref(), change.to.as_deref()) {
            (_, Some(to)) if self.options.purge => {
                if let Err(error) = self.call_once(Some(to), None).await {
                    tracing::info!("ignoring a failed purge of {}: {:?}", to.id, error.to_string());
                }
                self.call_once(None, Some(to)).await
            }
            (from, to) => self.call_once(from, to).await,
        }
    }

    async fn call_once(&self, from: Option<&Module>, to: Option<&Module>) -> Result<()> {
        let Some(module) = to.or(from).filter(|module| self.options.invokes(&module.id)) else {
            return Ok(());
        };
        let Some(interface) =
            list(&module.provides).iter().find(|interface| interface.id == "_tenant")
        else {
            return Ok(());
        };
        let (version, purge) = (interface.version.as_str(), self.options.purge && to.is_none());

        let named = [("module_to", to), ("module_from", from)].into_iter();
        let mut body: Value =
            named.filter_map(|(key, module)| Some((key, module?.id.as_str()))).collect();
        if version == "2.0" {
            body["purge"] = json!(purge);
        }
        if let ("1.2" | "2.0", Some(parameters)) = (version, &self.options.tenant_parameters) {
            body["parameters"] = parameters.clone();
        }
        match version {
            "2.0" => self.call_version_2(module, interface, &body).await,
            "1.0" if to.is_none() && !purge => Ok(()),
            "1.0" | "1.1" | "1.2" => {
                self.call_version_1(module, interface, &body, to.is_some(), purge).await
            }
            _ => Err(invalid(format!("Unsupported interface _tenant: {version}"))),
        }
    }

    async fn call_version_1(
        &self,
        module: &Module,
        interface: &Interface,
        body: &Value,
        is_enable: bool,
        purge: bool,
    ) -> Result<()> {
        let undeclared = RoutingEntry { path: Some("/_/tenant".into()), ..RoutingEntry::default() };
        let method = if purge { "DELETE" } else { "POST" };
        let declared =
            handler(interface, method, |path| purge || (path == DISABLE_PATH) != is_enable);
        let Some(entry) =
            declared.or((is_enable && interface.version.as_str() == "1.0").then_some(&undeclared))
        else {
            return Ok(());
        };

        let call = SystemCall {
            body: if purge { Vec::new() } else { pretty(body)? }.into(),
            ..self.system_call(module, entry, method)
        };
        let reply = self.send(&call, if is_enable { RETRIES } else { 0 }).await?;
        if reply.headers.contains_key(LOCATION) { Err(unexpected_location(&call)) } else { Ok(()) }
    }

    async fn call_version_2(
        &self,
        module: &Module,
        interface: &Interface,
        body: &Value,
    ) -> Result<()> {
        let Some(start) = handler(interface, "POST", |_| true) else { return Ok(()) };
        let [poll, finish] = ["GET", "DELETE"]
            .map(|method| handler(interface, method, |path| path.contains("{id}")));
        if poll.is_some() && finish.is_none() {
            return Err(ApiError::Failed(format!(
                "Missing DELETE method for tenant interface version 2 for module {}",
                module.id
            )));
        }
        // Only the instance that starts a job knows of it, so all of the calls go to one instance.
        let instance = self.control.current.load().instance_of(&module.id).cloned();
        let call = SystemCall {
            body: pretty(body)?.into(),
            instance: instance.as_ref(),
            ..self.system_call(module, start, "POST")
        };
        let reply = self.send(&call, RETRIES).await?;
        if !reply.headers.contains_key(LOCATION) {
            return Ok(());
        }
        let entries = poll.zip(finish).ok_or_else(|| unexpected_location(&call))?;
        let no_id = || {
            ApiError::Failed(format!(
                "Missing id property in JSON response for module {}: POST {}",
                module.id, call.path
            ))
        };
        let id = job_in(&reply).and_then(|job| job.id).ok_or_else(no_id)?;
        self.await_job(
            module,
            entries,
            instance.as_ref(),
            &utf8_percent_encode(&id, SEGMENT).to_string(),
        )
        .await
    }

    async fn await_job(
        &self,
        module: &Module,
        (poll, finish): (&RoutingEntry, &RoutingEntry),
        instance: Option<&Arc<Endpoint>>,
        id: &str,
    ) -> Result<()> {
        let failed = |cause: &str| {
            ApiError::Failed(format!("Tenant operation failed for module {}: {cause}", module.id))
        };
        let [poll_path, finish_path] =
            [poll, finish].map(|entry| entry.pattern_or_path().replace("{id}", id));
        let poll =
            SystemCall { path: &poll_path, instance, ..self.system_call(module, poll, "GET") };
        let finish = SystemCall {
            path: &finish_path,
            instance,
            ..self.system_call(module, finish, "DELETE")
        };

        let mut delay = FIRST_POLL_DELAY;
        let job = loop {
            let job = job_in(&self.send(&poll, RETRIES).await?)
                .ok_or_else(|| failed("its job is not the JSON that _tenant 2.0 describes"))?;
            if job.complete == Some(true) {
                break job;
            }
            tokio::time::sleep(delay).await;
            delay = delay.mul_f32(1.25).min(MAX_POLL_DELAY);
        };
        self.send(&finish, RETRIES).await?;
        match job.error {
            Some(error) => {
                Err(failed(&[vec![error], job.messages.unwrap_or_default()].concat().join("\n")))
            }
            None => Ok(()),
        }
    }

    /// Sends a call, and retries after a transport error, since the module may still be starting. A
    /// timeout is not retried, since the module may still be working on the call.
    async fn send(&self, call: &SystemCall<'_>, mut retries: u32) -> Result<Reply> {
        loop {
            match oribi_gateway::system_call(&self.control.current.load_full(), call).await {
                Err(SystemError::Transport { call, error })
                    if retries > 0 && !error.is_timeout() =>
                {
                    tracing::info!("{call} failed, and will be tried again: {error}");
                    retries -= 1;
                    tokio::time::sleep(RETRY_DELAY).await;
                }
                outcome => return Ok(outcome?),
            }
        }
    }
}

fn unexpected_location(call: &SystemCall) -> ApiError {
    ApiError::Failed(format!(
        "Unexpected Location header in response for module {}: {} {}",
        call.module.id, call.method, call.path
    ))
}
