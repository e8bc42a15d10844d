//! Builds the manifest, in which a filter declares its id, routes and grants.

use serde_json::{Value, json};

/// A [`Manifest`] whose id is the crate's name and version.
#[macro_export]
macro_rules! manifest {
    () => {
        $crate::Manifest::new(env!("CARGO_PKG_NAME"), env!("CARGO_PKG_VERSION"))
    };
}

/// What a filter declares about itself. The gateway reads it from the component.
///
/// ```
/// use oribi_sdk::prelude::*;
///
/// let manifest = manifest!()
///     .name("Counts loans")
///     .grant(Grant::Store)
///     .path("/circulation/*")
///     .descriptor(json!({ "requires": [{ "id": "circulation", "version": "14.0" }] }));
/// ```
#[derive(Debug, Clone)]
pub struct Manifest {
    descriptor: Value,
    grants: Vec<String>,
    level: Option<String>,
    pub(crate) paths: Option<Vec<String>>,
    tenant_paths: Vec<String>,
    public_paths: Vec<String>,
    is_guard: bool,
    pub(crate) credential_headers: Vec<String>,
}

/// Something that the operator must allow before the filter can be enabled. The grants for
/// exporting a hook are implied.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Grant<'a> {
    /// [`host::access_log`](crate::host::access_log).
    AccessLog,
    /// Reading, replacing and streaming bodies.
    Body,
    /// Calling modules on routes that need no permission.
    Call,
    /// Calling modules, holding this permission.
    CallWith(&'a str),
    /// Tokens, cookies and `Authorization`, outside `authenticate`.
    Credentials,
    /// [`Request::set_group`](crate::Request::set_group).
    Group,
    /// Requests to this origin, such as `https://id.example.org`. For an origin that the operator
    /// chooses, put a [`Url`](crate::outbound::Url) in the config instead.
    Http(&'a str),
    /// [`Request::set_path`](crate::Request::set_path).
    Rewrite,
    /// The tenant's [`secrets`](crate::secrets).
    Secrets,
    /// Minting [`tokens`](crate::tokens) for the tenant.
    Sign,
    /// The durable [`store`](crate::store).
    Store,
    /// Verifying [`tokens`](crate::tokens).
    Verify,
}

impl Manifest {
    /// A filter whose module id is `<product>-<version>`.
    pub fn new(product: &str, version: &str) -> Self {
        Self {
            descriptor: json!({ "id": format!("{product}-{version}") }),
            grants: Vec::new(),
            level: None,
            paths: None,
            tenant_paths: Vec::new(),
            public_paths: Vec::new(),
            is_guard: false,
            credential_headers: Vec::new(),
        }
    }

    /// The name that operators see.
    pub fn name(self, name: &str) -> Self {
        self.descriptor(json!({ "name": name }))
    }

    /// Adds the fields of this object to the filter's Okapi ModuleDescriptor: `provides` for the
    /// routes that it serves, `requires`, `optional`, `permissionSets` and so on.
    pub fn descriptor(mut self, fields: Value) -> Self {
        match (&mut self.descriptor, fields) {
            (Value::Object(descriptor), Value::Object(fields)) => descriptor.extend(fields),
            // The host then refuses the descriptor, since it is not an object.
            (descriptor, other) => *descriptor = other,
        }
        self
    }

    /// Declares a grant that the filter cannot run without.
    pub fn grant(mut self, grant: Grant) -> Self {
        self.grants.push(match grant {
            Grant::AccessLog => "access-log".into(),
            Grant::Body => "body".into(),
            Grant::Call => "call".into(),
            Grant::CallWith(permission) => format!("call:{permission}"),
            Grant::Credentials => "credentials".into(),
            Grant::Group => "group".into(),
            Grant::Http(origin) => format!("http:{origin}"),
            Grant::Rewrite => "rewrite".into(),
            Grant::Secrets => "secrets".into(),
            Grant::Sign => "sign".into(),
            Grant::Store => "store".into(),
            Grant::Verify => "verify".into(),
        });
        self
    }

    /// Sets the filter's default position among the filters that have the same hook. Levels compare as
    /// strings.
    pub fn level(mut self, level: &str) -> Self {
        self.level = Some(level.into());
        self
    }

    /// Adds a path pattern, such as `/users/{id}`. With any, `pre` and `post` run only on those.
    pub fn path(mut self, pattern: &str) -> Self {
        self.paths.get_or_insert_default().push(pattern.into());
        self
    }

    /// Adds a pattern, such as `/iiif/{tenant}/*`, whose paths name their tenant. It holds for
    /// the tenants that have this filter, and needs the grant `identify`.
    pub fn tenant_path(mut self, pattern: &str) -> Self {
        self.tenant_paths.push(pattern.into());
        self
    }

    /// Adds a pattern of paths that any site's pages may use. The gateway leaves their
    /// `Authorization` and cookies for the filter to read, and allows every origin without
    /// credentials. Needs the grant `credentials`.
    pub fn public_path(mut self, pattern: &str) -> Self {
        self.public_paths.push(pattern.into());
        self
    }

    /// Declares that the filter's `pre` or `post` controls access, so that it can never be set to fail
    /// open.
    pub fn guard(self) -> Self {
        Self { is_guard: true, ..self }
    }

    /// Names a request header that holds the filter's credential. In its tenant no module gets that
    /// header, and other filters see it only as they see `Authorization`. Needs the hook
    /// `authenticate`, or the grant `credentials`.
    pub fn credential_header(mut self, name: &str) -> Self {
        self.credential_headers.push(name.into());
        self
    }

    /// The grants that it declares, and those that its public paths and its routes imply.
    #[cfg(not(target_arch = "wasm32"))]
    pub(crate) fn needed_grants(&self) -> Vec<String> {
        fn list<'a>(object: &'a Value, name: &str) -> impl Iterator<Item = &'a Value> + use<'a> {
            object[name].as_array().into_iter().flatten()
        }
        let handlers = list(&self.descriptor, "provides").flat_map(|it| list(it, "handlers"));
        let module_permissions = handlers.flat_map(|handler| list(handler, "modulePermissions"));
        let calls = module_permissions
            .filter_map(Value::as_str)
            .map(|permission| format!("call:{permission}"));
        let credentials = self.public_paths.first().map(|_| "credentials".into());
        self.grants.iter().cloned().chain(calls).chain(credentials).collect()
    }

    pub(crate) fn into_json(self, config_schema: schemars::Schema) -> String {
        let Self { descriptor, grants, level, paths, tenant_paths, public_paths, is_guard, .. } =
            self;
        let mut manifest = json!({
            "descriptor": descriptor,
            "configSchema": config_schema,
            "grants": grants,
            "level": level,
            "paths": paths,
            "tenantPaths": tenant_paths,
            "publicPaths": public_paths,
            "guard": is_guard,
        });
        // The field is left out when empty, because a gateway that does not know it refuses the manifest.
        if !self.credential_headers.is_empty() {
            manifest["credentialHeaders"] = self.credential_headers.into();
        }
        manifest.to_string()
    }
}
