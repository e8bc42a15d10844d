//! Secures a tenant with its first administrator.

mod modules;

use http::StatusCode;
use oribi_catalog::{AUTH_PRODUCT, DIRECTORY_PRODUCT, ModuleRef, OKAPI_PRODUCT, list};
use oribi_gateway::{SystemCall, SystemError};
use oribi_http::Reply;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;

use self::modules::{Providers, Setup};
use crate::{
    api::{call::Call, json::ok, okapi::installs::install_now},
    error::{ApiError, Result, invalid},
    install::Installer,
};

#[derive(Deserialize, JsonSchema)]
pub struct Administrator {
    username: String,
    password: String,
}

/// The auth filter is enabled last, so that an earlier failure locks nobody out and the call can be
/// repeated.
pub async fn run(call: Call) -> Result<Reply> {
    let administrator: Administrator = call.json()?;
    if call.snapshot.is_admin_tenant(&call.tenant()) && !call.auth.is_operator {
        return Err(ApiError::Forbidden(
            "Only the admin token adds an administrator of a secured gateway".into(),
        ));
    }
    let providers = Providers::among(&call.state().await.tenant(&call.tenant())?.modules)?;
    let user = match providers {
        Some(providers) => with_own_modules(&call, providers, administrator).await?,
        None => {
            enable(&call, &[OKAPI_PRODUCT, DIRECTORY_PRODUCT]).await?;
            let user = add(&call, &call.installer().await?, administrator).await?;
            enable(&call, &[AUTH_PRODUCT]).await?;
            user
        }
    };
    Ok(Reply { status: StatusCode::CREATED, ..user })
}

async fn with_own_modules(
    call: &Call,
    providers: Providers,
    administrator: Administrator,
) -> Result<Reply> {
    if administrator.username.trim().is_empty() || administrator.password.is_empty() {
        return Err(invalid("The user name and the password must not be empty"));
    }
    enable(call, &[OKAPI_PRODUCT]).await?;
    let installer = call.installer().await?;
    let state = call.state().await;
    let modules = state.tenant(&installer.tenant)?.modules.clone();
    let is_secured = modules.values().any(|module| state.is_auth(module));
    drop(state);
    let snapshot = call.control.current.load_full();
    let setup = Setup { installer: &installer, snapshot, providers, administrator };
    let user = setup.add_administrator(&modules, is_secured).await?;
    drop(installer);
    if !modules.values().any(|module| module.offers().any(|offered| offered.id == "authtoken")) {
        enable(call, &[AUTH_PRODUCT]).await?;
    }
    ok(&user)
}

/// Enables those of `products` that the tenant lacks. It never disables one of the tenant's modules.
async fn enable(call: &Call, products: &[&str]) -> Result<()> {
    let installer = call.installer().await?;
    let wanted: Vec<_> =
        products.iter().map(|product| ModuleRef::Product((*product).into())).collect();
    install_now(call, installer, &wanted).await
}

async fn add(call: &Call, installer: &Installer, administrator: Administrator) -> Result<Reply> {
    let snapshot = call.control.current.load_full();
    let directory =
        call.state().await.tenant(&installer.tenant)?.version_of(DIRECTORY_PRODUCT).cloned();
    let missing = || invalid(format!("{DIRECTORY_PRODUCT} was disabled meanwhile"));
    let directory = directory.ok_or_else(missing)?;
    let interface = directory.system_interface("_bootstrap");
    let entry =
        interface.and_then(|interface| list(&interface.handlers).first()).ok_or_else(missing)?;
    let body = json!({ "username": administrator.username, "password": administrator.password });
    let request = SystemCall {
        body: body.to_string().into(),
        ..installer.system_call(&directory, entry, "POST")
    };
    oribi_gateway::system_call(&snapshot, &request).await.map_err(|error| match error {
        SystemError::Refused { status: StatusCode::CONFLICT, body, .. } => ApiError::Conflict(body),
        SystemError::Refused { body, .. } => invalid(body),
        other => other.into(),
    })
}
