//! One change that `oribi apply` makes, and the admin requests that carry it out.

use std::path::PathBuf;

use serde_json::Value;

use crate::{
    client::{Client, percent_encoded, tenant_path},
    component_files::ComponentFiles,
    error::{Error, Result},
    remote::install,
    terminal::{items, printable, text},
};

#[derive(Clone, Copy, PartialEq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Add,
    Change,
    Remove,
    /// A removal that also deletes data, and so needs `--delete-tenants`.
    Delete,
    /// Settings that are sent again because they hold a secret, which the gateway masks and so cannot be
    /// compared.
    Resend,
    /// An access check, which changes nothing. If it fails, the changes after it are not made.
    Check,
}

pub enum Operation {
    /// An admin request: its method, its path and query, and its body.
    Send(&'static str, String, Value),
    Upload(PathBuf),
    Install(Install),
    /// A change that is too dangerous to make from a file. The text says why.
    Refuse(String),
}

/// One call of a tenant's `install` route.
#[derive(Clone)]
pub struct Install {
    pub tenant: String,
    pub parameters: Option<String>,
    pub enable: Vec<String>,
    /// The enabled modules that the file does not list. If `enable` is empty, the call disables these.
    pub unwanted: Vec<String>,
    /// The auth filters and guards that later changes enable. The gateway serves no new module until
    /// then.
    pub withhold_until: Vec<String>,
    /// The ids of the modules that this or a later change replaces or disables, separated by commas.
    pub leaving: String,
}

pub struct Change {
    pub kind: Kind,
    /// What is changed, for the output. It names fields but never their values, which may be secrets.
    pub subject: String,
    pub operation: Operation,
}

impl Change {
    pub fn removal(subject: String, target: String) -> Self {
        Self {
            kind: Kind::Remove,
            subject,
            operation: Operation::Send("DELETE", target, Value::Null),
        }
    }

    pub fn line(&self, is_kept: bool) -> String {
        let sign = match self.kind {
            _ if is_kept => '?',
            Kind::Add => '+',
            Kind::Change => '~',
            Kind::Remove | Kind::Delete => '-',
            Kind::Resend | Kind::Check => '=',
        };
        format!("{sign} {}", printable(&self.subject))
    }

    pub fn check(&self) -> Result<()> {
        match &self.operation {
            Operation::Refuse(cause) => Err(Error::Unsuccessful(cause.clone())),
            _ => Ok(()),
        }
    }

    pub async fn perform(&self, client: &Client, prune: bool) -> Result<()> {
        match &self.operation {
            Operation::Send(method, target, body) => {
                client.admin(method, target, body.clone()).await.map(drop)
            }
            Operation::Upload(file) => ComponentFiles::read(file)?.upload(client).await.map(drop),
            Operation::Install(install) => install.perform(client, prune).await,
            Operation::Refuse(_) => self.check(),
        }
    }
}

/// The query that tells the gateway which filters later changes will enable and which modules they will
/// remove, so that it leaves no route unprotected in between.
pub fn order_query(awaited: &[String], leaving: &str) -> String {
    format!(
        "withholdUntil={}&leavingNext={}",
        percent_encoded(&awaited.join(",")),
        percent_encoded(leaving)
    )
}

impl Install {
    async fn perform(&self, client: &Client, prune: bool) -> Result<()> {
        let path = tenant_path(&self.tenant);
        let mut disable = Vec::new();
        if self.enable.is_empty() {
            // A new module may have displaced some already.
            let enabled: Vec<Value> = client.read(&format!("{path}/modules")).await?;
            disable.extend(enabled.iter().map(|module| text(&module["id"])));
            disable.retain(|id| self.unwanted.contains(id));
        }
        let actions = install::actions(&self.enable, &disable);
        let target = format!(
            "{path}/install?{}{}",
            order_query(&self.withhold_until, &self.leaving),
            install::parameters_query(self.parameters.as_deref())
        );

        let steps =
            client.admin("POST", &format!("{target}&simulate=true"), actions.clone()).await?;
        let disabled = items(&steps).iter().filter(|step| step["action"] == "disable");
        let mut disabled = disabled.map(|step| text(&step["id"]));
        if let Some(id) = disabled.find(|id| !prune || !self.unwanted.contains(id)) {
            let remedy = if self.unwanted.contains(&id) { "Pass --prune" } else { "It is needed" };
            return Err(Error::Unsuccessful(format!(
                "{}: this would disable {id}. {remedy}",
                self.tenant
            )));
        }
        install::check(&install::run_job(client, &target, &actions).await?)
    }
}
