//! The request and the response of the call in progress.

use std::net::IpAddr;

use super::{
    crypto::digest,
    messages::{self, Access},
};
use crate::{
    CallerKind, Header, Identity,
    bindings::imports::types::KeySource,
    crypto::Algorithm,
    testing::{
        Exchange,
        state::{Call, Result, State, check_size, denied, invalid, limit, with},
    },
};

pub use self::{Handle as Request, Handle as Response};

pub(in crate::testing) const MAX_STREAM_STATE_BYTES: usize = 256 << 10;
const MAX_NOTES: usize = 16;

#[derive(PartialEq)]
pub enum Handle {
    Request,
    Response,
}

fn read<T>(field: impl FnOnce(&Exchange) -> T) -> T {
    with(|state| field(&state.exchange))
}

fn in_pre(state: &State) -> Result<()> {
    match state.call {
        Some(Call::Pre) => Ok(()),
        _ => Err(denied("the path, query, body and group can be edited only in `pre`")),
    }
}

/// What a request and a response both have.
impl Handle {
    fn is_response(&self) -> bool {
        *self == Self::Response
    }

    pub fn headers(&self) -> Vec<Header> {
        with(|state| Access::of(state).visible(state.exchange.message(self.is_response()).0))
    }

    pub fn header_values(&self, name: &str) -> Vec<Vec<u8>> {
        let lines = self.headers().into_iter().filter(|line| line.name.eq_ignore_ascii_case(name));
        lines.map(|line| line.value).collect()
    }

    pub fn header(&self, name: &str) -> Option<Vec<u8>> {
        self.header_values(name).into_iter().next()
    }

    fn edit_headers(
        &self,
        edit: impl FnOnce(Access, &mut Vec<Header>) -> Result<()>,
    ) -> Result<()> {
        with(|state| {
            let mut access = Access::of(state);
            if self.is_response() {
                access.max_lines = 4100;
            } else if state.call > Some(Call::Pre) {
                return Err(denied("the request has reached its handler, and cannot be edited"));
            }
            edit(access, state.exchange.message(self.is_response()).0)
        })
    }

    pub fn set_header(&self, name: &str, value: &[u8]) -> Result<()> {
        self.edit_headers(|access, lines| {
            let new = access.new_line(lines, name, value)?;
            lines.retain(|line| line.name != new.name);
            lines.push(new);
            Ok(())
        })
    }

    pub fn append_header(&self, name: &str, value: &[u8]) -> Result<()> {
        self.edit_headers(|access, lines| {
            access.new_line(lines, name, value).map(|it| lines.push(it))
        })
    }

    pub fn remove_header(&self, name: &str) -> Result<()> {
        self.edit_headers(|access, lines| {
            access.writable(name).map(|name| lines.retain(|line| line.name != name))
        })
    }

    pub fn body(&self) -> Result<Vec<u8>> {
        with(|state| {
            if state.call != Some(Call::Serve) {
                state.need("body")?;
            }
            let body = state.exchange.message(self.is_response()).1;
            messages::check_body(body).map(|()| body.clone())
        })
    }

    fn may_edit_body(&self, state: &State) -> Result<()> {
        if !self.is_response() {
            in_pre(state)?;
        }
        state.need("body")
    }

    pub fn set_body(&self, new: &[u8]) -> Result<()> {
        with(|state| {
            self.may_edit_body(state)?;
            messages::check_body(new)?;
            let (lines, body) = state.exchange.message(self.is_response());
            *body = new.into();
            if self.is_response() {
                messages::remove_body_headers(lines, &["content-length", "etag"]);
            } else {
                messages::remove_body_headers(lines, &["content-length"]);
                lines.push(Header::new("content-length", new.len().to_string()));
            }
            Ok(())
        })
    }

    pub fn stream_body(&self, first_state: &[u8]) -> Result<()> {
        with(|state| {
            if self.is_response() && state.exchange.response.status == 206 {
                return Err(invalid("the response has only a part of its body"));
            }
            self.may_edit_body(state)?;
            check_size("the state", first_state.len(), MAX_STREAM_STATE_BYTES)?;
            messages::is_compressed(state.exchange.message(self.is_response()).0)?;
            state.exchange.stream = Some((first_state.into(), self.is_response()));
            Ok(())
        })
    }
}

/// What only a response has.
impl Handle {
    pub fn status(&self) -> u16 {
        read(|exchange| exchange.response.status)
    }

    pub fn set_status(&self, status: u16) -> Result<()> {
        messages::check_status(status)
            .map(|()| with(|state| state.exchange.response.status = status))
    }
}

macro_rules! plain_fields {
    ($($field:ident: $type:ty,)*) => {$(
        pub fn $field(&self) -> $type {
            read(|exchange| exchange.$field.clone())
        }
    )*};
}

/// What only a request has.
impl Handle {
    plain_fields! {
        method: String,
        path: String,
        query: Option<String>,
        caller: Option<Identity>,
        module: Option<String>,
        groups: Vec<String>,
        required_permissions: Vec<String>,
        permissions: Vec<String>,
    }

    pub fn made_by(&self) -> Option<crate::CallingModule> {
        read(|exchange| exchange.calling_module.clone())
    }

    pub fn id(&self) -> String {
        "000000/test".into()
    }

    pub fn tenant(&self) -> String {
        with(|state| state.tenant.clone())
    }

    pub fn peer(&self) -> String {
        read(|exchange| exchange.peer.to_string())
    }

    pub fn client(&self) -> String {
        read(|exchange| exchange.peer.to_canonical().to_string())
    }

    pub fn client_key(&self, by: &KeySource) -> Option<u64> {
        let caller = self.caller().filter(|caller| caller.kind != CallerKind::Anonymous);
        let tenant = self.tenant();
        let named = match (by, &caller) {
            (_, Some(Identity { kind: CallerKind::Service | CallerKind::System, .. })) => {
                return None;
            }
            (KeySource::Tenant, _) => Some(("tenant", &*tenant, Vec::new())),
            (KeySource::User, Some(caller)) => Some((
                "user",
                caller.home_tenant().unwrap_or(&tenant),
                caller.subject.clone().into(),
            )),
            (KeySource::User, None)
                if with(|state| matches!(state.call, Some(Call::Pre | Call::Serve))) =>
            {
                self.header("x-okapi-user-id").map(|id| ("user id", &*tenant, id))
            }
            (KeySource::Header(name), _) => self.header(name).map(|it| ("header", &*tenant, it)),
            _ => None,
        };
        let address = match read(|exchange| exchange.peer.to_canonical()) {
            IpAddr::V4(address) => address.octets().into(),
            IpAddr::V6(address) => address.octets()[..8].into(),
        };
        let (kind, tenant, value) = named.unwrap_or(("address", &tenant, address));
        let text = [format!("{kind} {tenant} ").into_bytes(), value].concat();
        digest(Algorithm::Sha256, None, &text).first_chunk().copied().map(u64::from_be_bytes)
    }

    pub fn base_url(&self) -> Option<String> {
        read(|exchange| exchange.header("host").map(|host| format!("http://{host}")))
    }

    pub fn route(&self) -> Option<String> {
        with(|state| (state.call != Some(Call::Identify)).then(|| state.exchange.route.clone()))
    }

    pub fn token(&self) -> Result<Option<String>> {
        with(|state| {
            if state.call != Some(Call::Authenticate) {
                state.need("credentials")?;
            }
            Ok(state.exchange.token.clone())
        })
    }

    pub fn set_path(&self, path: &str) -> Result<()> {
        with(|state| {
            in_pre(state).and(state.need("rewrite"))?;
            let is_system = messages::is_system_target(path)?;
            if path.contains('?') {
                return Err(invalid("a path holds no `?`"));
            }
            if is_system {
                return Err(denied("a path cannot be rewritten to one under /_/"));
            }
            state.exchange.path = path.into();
            Ok(())
        })
    }

    pub fn set_query(&self, query: Option<&str>) -> Result<()> {
        with(|state| {
            in_pre(state)?;
            messages::is_system_target(&format!("/?{}", query.unwrap_or_default()))?;
            state.exchange.query = query.map(Into::into);
            Ok(())
        })
    }

    pub fn set_group(&self, group: Option<&str>) -> Result<()> {
        with(|state| {
            in_pre(state).and(state.need("group"))?;
            if group.is_some_and(|group| !state.exchange.groups.iter().any(|it| it == group)) {
                return Err(invalid("the backend has no group of that name"));
            }
            state.exchange.group = group.map(Into::into);
            Ok(())
        })
    }

    pub fn note(&self, key: &str) -> Option<Vec<u8>> {
        read(|exchange| exchange.notes.get(key).cloned())
    }

    pub fn set_note(&self, key: &str, value: &[u8]) -> Result<()> {
        check_size("a note", key.len() + value.len(), 64 << 10)?;
        with(|state| {
            let notes = &mut state.exchange.notes;
            if notes.len() == MAX_NOTES && !notes.contains_key(key) {
                return Err(limit(format_args!("it has more notes than the limit of {MAX_NOTES}")));
            }
            notes.insert(key.into(), value.into());
            Ok(())
        })
    }
}
