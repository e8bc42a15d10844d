//! The `request` resource, through which a hook reads and edits the request.

use http::header::CONTENT_LENGTH;
use oribi_catalog::{Grant, Hook};
use oribi_http::{headers, target};
use wasmtime::component::Resource;

use super::{ask_to_stream, check_size, client, read_body};
use crate::{
    Error, Header, Identity, Note,
    bindings::imports::exchange::{HostRequest, KeySource, Request},
    hook::header_access,
    state::HostState,
};

const MAX_NOTES: usize = 16;
const MAX_NOTE_BYTES: usize = 64 << 10;

type Handle = Resource<Request>;

fn require_before_handler(state: &HostState) -> Result<(), Error> {
    match state.call.hook {
        Some(hook) if hook <= Hook::Pre => Ok(()),
        _ => Err(Error::denied("the request has reached its handler, and cannot be edited")),
    }
}

fn require_pre_hook(state: &HostState) -> Result<(), Error> {
    match state.call.hook {
        Some(Hook::Pre) => Ok(()),
        _ => Err(Error::denied("the path, query, body and group can be edited only in `pre`")),
    }
}

impl HostRequest for HostState {
    fn id(&mut self, _: Handle) -> String {
        self.exchange.id.clone()
    }

    fn tenant(&mut self, _: Handle) -> String {
        self.exchange.tenant.to_string()
    }

    fn peer(&mut self, _: Handle) -> String {
        self.exchange.peer.to_string()
    }

    fn client(&mut self, _: Handle) -> String {
        client::address(self).to_string()
    }

    fn client_key(&mut self, _: Handle, by: KeySource) -> Option<u64> {
        client::key(self, by)
    }

    fn base_url(&mut self, _: Handle) -> Option<String> {
        self.exchange.public_url.base(&self.exchange.headers)
    }

    fn method(&mut self, _: Handle) -> String {
        self.exchange.method.as_str().into()
    }

    fn path(&mut self, _: Handle) -> String {
        self.exchange.current_path().into()
    }

    fn query(&mut self, _: Handle) -> Option<String> {
        self.exchange.query.clone()
    }

    fn header(&mut self, _: Handle, name: String) -> Option<Vec<u8>> {
        self.header_access().first(&self.exchange.headers, &name)
    }

    fn header_values(&mut self, _: Handle, name: String) -> Vec<Vec<u8>> {
        self.header_access().values(&self.exchange.headers, &name)
    }

    fn headers(&mut self, _: Handle) -> Vec<Header> {
        self.header_access().all(&self.exchange.headers)
    }

    fn token(&mut self, _: Handle) -> Result<Option<String>, Error> {
        if self.call.hook != Some(Hook::Authenticate) {
            self.context.granted(&Grant::Credentials)?;
        }
        let token = self.exchange.token.as_ref().map(|token| token.as_bytes());
        // The strict check is much faster than the lossy one, and nearly every token passes it.
        Ok(token.map(|token| {
            str::from_utf8(token).map_or_else(|_| String::from_utf8_lossy(token).into(), Into::into)
        }))
    }

    fn caller(&mut self, _: Handle) -> Option<Identity> {
        self.exchange.caller.as_deref().cloned()
    }

    fn made_by(&mut self, _: Handle) -> Option<crate::CallingModule> {
        self.exchange.calling_module.as_deref().cloned()
    }

    fn module(&mut self, _: Handle) -> Option<String> {
        self.exchange.module.as_ref().map(|module| module.as_str().into())
    }

    fn route(&mut self, _: Handle) -> Option<String> {
        self.exchange.route.as_ref().map(|route| route.pattern.clone())
    }

    fn groups(&mut self, _: Handle) -> Vec<String> {
        self.exchange.route.as_ref().map(|route| route.groups.clone()).unwrap_or_default()
    }

    fn required_permissions(&mut self, _: Handle) -> Vec<String> {
        let route = self.exchange.route.as_ref();
        route.map(|route| route.required_permissions.clone()).unwrap_or_default()
    }

    fn permissions(&mut self, _: Handle) -> Vec<String> {
        self.exchange.permissions.clone()
    }

    async fn body(&mut self, _: Handle) -> Result<Vec<u8>, Error> {
        if self.call.hook != Some(Hook::Serve) {
            self.context.granted(&Grant::Body)?;
        }
        read_body(self, |state| &mut state.exchange.body, |journal| &mut journal.request_body).await
    }

    fn note(&mut self, _: Handle, key: String) -> Option<Vec<u8>> {
        let filter = self.context.filter()?;
        self.exchange
            .notes
            .iter()
            .find(|note| note.filter == *filter && note.key == key)
            .map(|note| note.value.clone())
    }

    fn set_header(&mut self, _: Handle, name: String, value: Vec<u8>) -> Result<(), Error> {
        require_before_handler(self)?;
        self.header_access().set(&mut self.exchange.headers, &name, &value)
    }

    fn append_header(&mut self, _: Handle, name: String, value: Vec<u8>) -> Result<(), Error> {
        require_before_handler(self)?;
        self.header_access().append(&mut self.exchange.headers, &name, &value)
    }

    fn remove_header(&mut self, _: Handle, name: String) -> Result<(), Error> {
        require_before_handler(self)?;
        self.header_access().remove(&mut self.exchange.headers, &name)
    }

    fn set_path(&mut self, _: Handle, path: String) -> Result<(), Error> {
        require_pre_hook(self)?;
        self.context.granted(&Grant::Rewrite)?;
        if target::parse(&path).map_err(Error::invalid)?.query().is_some() {
            return Err(Error::invalid("a path holds no `?`"));
        }
        // Modules trust these paths to come from the gateway alone.
        if target::is_system_path(&path) {
            return Err(Error::denied("a path cannot be rewritten to one under /_/"));
        }
        self.exchange.rewritten_path = Some(path);
        Ok(())
    }

    fn set_query(&mut self, _: Handle, query: Option<String>) -> Result<(), Error> {
        require_pre_hook(self)?;
        if let Some(query) = &query {
            target::parse(&format!("/?{query}")).map_err(Error::invalid)?;
        }
        self.exchange.query = query;
        Ok(())
    }

    fn set_body(&mut self, _: Handle, body: Vec<u8>) -> Result<(), Error> {
        require_pre_hook(self)?;
        self.context.granted(&Grant::Body)?;
        let length = body.len();
        self.exchange.body.replace(header_access::body(body, self.context.limits.body_bytes())?);
        self.exchange.headers.insert(CONTENT_LENGTH, length.into());
        headers::remove_where(&mut self.exchange.headers, headers::is_digest);
        Ok(())
    }

    fn set_group(&mut self, _: Handle, group: Option<String>) -> Result<(), Error> {
        require_pre_hook(self)?;
        self.context.granted(&Grant::Group)?;
        let groups = self.exchange.route.as_ref().map_or(&[][..], |route| &route.groups);
        if group.as_ref().is_some_and(|group| !groups.contains(group)) {
            return Err(Error::invalid("the backend has no group of that name"));
        }
        self.exchange.choices.get_or_insert_default().group = group;
        Ok(())
    }

    fn stream_body(&mut self, _: Handle, state: Vec<u8>) -> Result<(), Error> {
        require_pre_hook(self)?;
        ask_to_stream(self, |state| &state.exchange.headers, state)
    }

    fn set_note(&mut self, _: Handle, key: String, value: Vec<u8>) -> Result<(), Error> {
        check_size("a note", key.len() + value.len(), MAX_NOTE_BYTES)?;
        let filter = self.context.filter().ok_or_else(|| Error::denied("there is no request"))?;
        let notes = &mut self.exchange.notes;
        notes.retain(|note| note.filter != *filter || note.key != key);
        if notes.iter().filter(|note| note.filter == *filter).count() >= MAX_NOTES {
            return Err(Error::limit(format_args!(
                "it has more notes than the limit of {MAX_NOTES}"
            )));
        }
        notes.push(Note { filter: filter.clone(), key, value });
        Ok(())
    }

    fn drop(&mut self, _: Handle) -> wasmtime::Result<()> {
        Ok(())
    }
}
