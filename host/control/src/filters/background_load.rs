//! Compiles the filters that other nodes have registered. That happens in the background, so that this
//! node can go on applying other changes.

use std::{sync::Arc, time::Duration};

use crate::{
    Control,
    state::{Component, records::ComponentRecord},
};

const RETRY_DELAY: Duration = Duration::from_millis(200);

impl Control {
    pub(crate) async fn load_in_background(self: Arc<Self>, record: ComponentRecord) {
        let store = &self.services.store;
        let component = loop {
            match Component::load(store, &self.runtime, &self.trusted_keys, record.clone()).await {
                Ok(component) => break component,
                Err(_the_store_is_down) => tokio::time::sleep(RETRY_DELAY).await,
            }
        };
        self.state.lock().await.finish_loading(component);
        self.filter_loaded.notify_waiters();
    }

    /// Waits until no version of the product that this node knows of is being compiled.
    pub(crate) async fn wait_for_filter(&self, product: &str) {
        loop {
            let loaded = self.filter_loaded.notified();
            let state = self.state.lock().await;
            let mut compiling = state.components.iter().filter(|(_, it)| it.is_compiling);
            if !compiling.any(|(id, _)| id.product() == product) {
                return;
            }
            drop(state);
            loaded.await;
        }
    }
}
