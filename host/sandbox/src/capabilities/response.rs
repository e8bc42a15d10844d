//! The `response` resource, through which a `post` hook reads and edits the response.

use http::header::{CONTENT_LENGTH, ETAG};
use oribi_catalog::Grant;
use oribi_http::headers::{is_digest, remove_where};
use wasmtime::component::Resource;

use super::{ask_to_stream, read_body};
use crate::{
    Error, Header,
    bindings::imports::exchange::{HostResponse, Response},
    hook::header_access,
    state::HostState,
};

type Handle = Resource<Response>;

impl HostResponse for HostState {
    fn status(&mut self, _: Handle) -> u16 {
        self.exchange.response.status.as_u16()
    }

    fn header(&mut self, _: Handle, name: String) -> Option<Vec<u8>> {
        self.header_access().first(&self.exchange.response.headers, &name)
    }

    fn header_values(&mut self, _: Handle, name: String) -> Vec<Vec<u8>> {
        self.header_access().values(&self.exchange.response.headers, &name)
    }

    fn headers(&mut self, _: Handle) -> Vec<Header> {
        self.header_access().all(&self.exchange.response.headers)
    }

    async fn body(&mut self, _: Handle) -> Result<Vec<u8>, Error> {
        self.context.granted(&Grant::Body)?;
        read_body(
            self,
            |state| &mut state.exchange.response.body,
            |journal| &mut journal.response_body,
        )
        .await
    }

    fn set_status(&mut self, _: Handle, status: u16) -> Result<(), Error> {
        self.exchange.response.status = header_access::status(status)?;
        Ok(())
    }

    fn set_header(&mut self, _: Handle, name: String, value: Vec<u8>) -> Result<(), Error> {
        self.header_access().to_response().set(&mut self.exchange.response.headers, &name, &value)
    }

    fn append_header(&mut self, _: Handle, name: String, value: Vec<u8>) -> Result<(), Error> {
        self.header_access().to_response().append(
            &mut self.exchange.response.headers,
            &name,
            &value,
        )
    }

    fn remove_header(&mut self, _: Handle, name: String) -> Result<(), Error> {
        self.header_access().remove(&mut self.exchange.response.headers, &name)
    }

    fn set_body(&mut self, _: Handle, body: Vec<u8>) -> Result<(), Error> {
        self.context.granted(&Grant::Body)?;
        let response = &mut self.exchange.response;
        response.body.replace(header_access::body(body, self.context.limits.body_bytes())?);
        // These describe the old body.
        response.headers.remove(CONTENT_LENGTH);
        response.headers.remove(ETAG);
        remove_where(&mut response.headers, is_digest);
        Ok(())
    }

    fn stream_body(&mut self, _: Handle, state: Vec<u8>) -> Result<(), Error> {
        if self.exchange.response.status == http::StatusCode::PARTIAL_CONTENT {
            return Err(Error::invalid("the response has only a part of its body"));
        }
        ask_to_stream(self, |state| &state.exchange.response.headers, state)
    }

    fn drop(&mut self, _: Handle) -> wasmtime::Result<()> {
        Ok(())
    }
}
