//! Empties caches whose source has changed.

use oribi_catalog::Hook;
use oribi_sandbox::Eviction;

use crate::Snapshot;

impl Snapshot {
    /// On this node only.
    pub fn evict(&self, eviction: &Eviction) {
        let tenant = |id: &str| self.tenants.get(id).into_iter();
        match eviction {
            Eviction::Keys { tenant: id, product, key, is_prefix } => {
                let bindings = tenant(id).flat_map(|tenant| &tenant.bindings);
                let filters = bindings
                    .filter(|binding| binding.id.product() == product)
                    .flat_map(|binding| &binding.filter);
                filters.for_each(|filter| filter.evict(key, *is_prefix));
            }
            Eviction::Accounts(id) => {
                tenant(id).for_each(|tenant| tenant.running.accounts.forget())
            }
            Eviction::Users(id) => {
                self.evict(&Eviction::Accounts(id.clone()));
                let authorizers = tenant(id).flat_map(|tenant| tenant.filters(Hook::Authorize));
                authorizers
                    .flat_map(|binding| &binding.filter)
                    .for_each(|filter| filter.evict("", true));
            }
            Eviction::Everything => {
                for tenant in self.tenants.values() {
                    tenant.running.accounts.forget();
                    tenant
                        .bindings
                        .iter()
                        .flat_map(|binding| &binding.filter)
                        .for_each(|filter| filter.evict("", true));
                }
            }
        }
    }

    pub fn evict_everywhere(&self, eviction: Eviction) {
        self.evict(&eviction);
        self.services.peers.tell(|| eviction);
    }

    /// Evicts when the guard is dropped, however the write that it stands for has ended.
    pub(crate) fn evict_after(&self, eviction: Eviction) -> impl Drop + '_ {
        struct Guard<'a>(&'a Snapshot, Eviction);
        impl Drop for Guard<'_> {
            fn drop(&mut self) {
                self.0.evict_everywhere(self.1.clone());
            }
        }
        Guard(self, eviction)
    }
}
