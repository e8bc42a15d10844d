//! Reads a component's manifest, and refuses one that asks for what no filter may have.

use oribi_catalog::{Grant, Hook, InterfaceType, Manifest, Pattern, list};
use oribi_http::credentials::is_credential_name;

use super::LoadError;
use crate::hook::header_access::belongs_to_host;

const MAX_MANIFEST_BYTES: usize = 1 << 20;
const MAX_PATTERNS: usize = 256;
const MAX_CREDENTIAL_HEADERS: usize = 16;

pub(super) fn read(json: &[u8], hooks: &[Hook]) -> Result<Manifest, LoadError> {
    let fail = |cause: &str| Err(LoadError::Manifest(cause.into()));
    if json.len() > MAX_MANIFEST_BYTES {
        return fail(&format!("larger than the limit of {MAX_MANIFEST_BYTES} bytes"));
    }
    let manifest: Manifest = oribi_input::from_json(json)?;
    let descriptor = &manifest.descriptor;
    descriptor.validate()?;
    if !list(&descriptor.filters).is_empty() || descriptor.launch_descriptor.is_some() {
        return fail("`filters` and `launchDescriptor` are for HTTP modules");
    }
    if list(&descriptor.provides)
        .iter()
        .any(|interface| interface.kind() == InterfaceType::System && interface.id != "_timer")
    {
        return fail("`_timer` is the only system interface that a filter can provide");
    }
    if descriptor.handlers().any(|handler| handler.phase.is_some()) {
        return fail("a filter's routes have no `phase`");
    }
    // The host matches these on its workers, so each must take one pass over a path.
    let patterns: Vec<_> = descriptor
        .handlers()
        .filter_map(|handler| handler.path_pattern.as_ref())
        .chain(list(&manifest.paths))
        .chain(&manifest.tenant_paths)
        .chain(&manifest.public_paths)
        .collect();
    if patterns.len() > MAX_PATTERNS
        || patterns.iter().any(|pattern| pattern.as_str().trim_end_matches('*').contains('*'))
    {
        return fail(&format!(
            "a filter may have {MAX_PATTERNS} path patterns, with `*` only at their ends"
        ));
    }
    let names_a_tenant = |pattern: &Pattern| {
        let before = pattern
            .as_str()
            .split('/')
            .take(Manifest::MAX_TENANT_SEGMENT + 1)
            .position(|part| part == "{tenant}");
        before.is_some()
            && !pattern.as_str().starts_with("/_/")
            && !pattern.as_str().starts_with("/{")
    };
    if !manifest.tenant_paths.iter().all(names_a_tenant) {
        return fail(
            "each of `tenantPaths` must start with a fixed segment other than `_`, and have `{tenant}` among its first eight",
        );
    }
    let may_see_credentials = hooks.contains(&Hook::Authenticate)
        || manifest.declared_grants().contains(&Grant::Credentials);
    if !manifest.credential_headers.is_empty() && !may_see_credentials {
        return fail(
            "`credentialHeaders` needs the hook `authenticate` or the grant `credentials`",
        );
    }
    let is_own_header = |name: &String| {
        name.parse().is_ok_and(|name| !belongs_to_host(&name) && !is_credential_name(&name))
    };
    if manifest.credential_headers.len() > MAX_CREDENTIAL_HEADERS
        || !manifest.credential_headers.iter().all(is_own_header)
    {
        return fail(&format!(
            "`credentialHeaders` may name {MAX_CREDENTIAL_HEADERS} headers, none of which the gateway uses itself"
        ));
    }
    if descriptor.handlers().next().is_some() && !hooks.contains(&Hook::Serve) {
        return fail("it provides routes, but does not export `serve`");
    }
    Ok(manifest)
}
