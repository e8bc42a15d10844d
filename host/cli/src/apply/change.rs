//! One difference, and the requests that make it up.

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
    /// A removal that takes data with it.
    Delete,
    /// The gateway never shows a secret, so none can be compared.
    Resend,
    /// No change, but a question to the gateway that may stop the ones after it.
    Check,
}

pub enum Operation {
    Send(&'static str, String, Value),
    Upload(PathBuf),
    Install(Install),
    /// Too dangerous to do on a file's word. The text says why.
    Refuse(String),
}

#[derive(Clone)]
pub struct Install {
    pub tenant: String,
    pub parameters: Option<String>,
    pub enable: Vec<String>,
    /// The enabled modules that the file lacks. With none to enable, these are disabled.
    pub unwanted: Vec<String>,
    /// The auth filters and guards that come after this, and without which nothing new may be served.
    pub withhold_until: Vec<String>,
    /// The ids that this or a later change replaces or disables, as a comma list.
    pub leaving: String,
}

pub struct Change {
    pub kind: Kind,
    /// Names fields and never their values, which may be secrets.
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

/// Tells the gateway what later changes will bring and take away, so that it opens nothing meanwhile.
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
