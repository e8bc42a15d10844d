//! Where the gateway reaches each module, and where each module reaches the gateway.

mod listeners;
mod ports;
mod template;

use std::time::Duration;

use oribi_catalog::ModuleId;

pub use self::{
    listeners::ModuleListen,
    template::{BadTemplate, UrlTemplate},
};
pub(crate) use self::{listeners::ModuleListeners, ports::ModulePorts};
use crate::{Control, error::Result, state::MODULE_PORTS};

const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// How a restore merges the live port assignments into those of the backup.
pub const RESTORE_MERGE: oribi_store::Merge = oribi_store::Merge {
    kind: crate::state::records::kind::SETTING,
    key: MODULE_PORTS,
    merge: ModulePorts::after_restore,
};

/// The settings for modules' addresses. All are off by default.
#[derive(Default)]
pub struct AddressSettings {
    pub listen: Option<ModuleListen>,
    /// The URL of the install listener, which Eureka's manager calls.
    pub install_url: Option<String>,
    /// The template for the URL of a module that has no registered instance.
    pub template: Option<UrlTemplate>,
}

impl Control {
    /// Gives a port to each module that lacks one. `needed` are modules that are about to be used.
    pub(crate) async fn assign_ports(&self, needed: &[ModuleId]) -> Result<()> {
        if self.has_module_ports
            && self.state_to_read().await.port_assignment_change(needed).is_some()
        {
            let mut state = self.state().await;
            let change = state.port_assignment_change(needed);
            state.commit(change).await?;
        }
        Ok(())
    }

    /// Assigns ports to modules as they are registered, and retries the ports that could not be opened.
    pub(crate) async fn keep_ports_open(&self) {
        if !self.has_module_ports {
            return;
        }
        let mut known_revision = None;
        loop {
            tokio::time::sleep(CHECK_INTERVAL).await;
            let mut state = self.state.lock().await;
            state.retry_failed_ports();
            let revision = Some(state.revision);
            drop(state);
            if revision != known_revision && self.assign_ports(&[]).await.is_ok() {
                known_revision = revision;
            }
        }
    }
}
