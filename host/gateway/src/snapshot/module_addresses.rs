//! The modules' own addresses on the gateway. Each has a port, and whoever calls there is that module.

use foldhash::HashMap;
use http::HeaderValue;
use oribi_catalog::ModuleId;

#[derive(Default)]
pub struct ModuleAddresses {
    /// The modules, by their port's offset from the port of `--module-listen`.
    modules: HashMap<u16, ModuleId>,
    urls: HashMap<ModuleId, HeaderValue>,
}

impl ModuleAddresses {
    pub fn add(&mut self, module: ModuleId, port_offset: u16, url: HeaderValue) {
        self.modules.insert(port_offset, module.clone());
        self.urls.insert(module, url);
    }

    pub(crate) fn module_at(&self, port_offset: u16) -> Option<&ModuleId> {
        self.modules.get(&port_offset)
    }

    pub fn url_of(&self, module: &ModuleId) -> Option<&HeaderValue> {
        self.urls.get(module)
    }
}
