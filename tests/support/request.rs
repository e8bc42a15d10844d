//! Builds and sends a request, whose method, target and headers go on the wire exactly as given.

use std::{
    io::{BufRead, Write},
    net::{SocketAddr, TcpStream},
};

use serde_json::Value;

use super::{Connection, Message, eventually};

#[derive(Clone)]
#[must_use]
pub struct RequestBuilder {
    address: SocketAddr,
    message: Message,
}

impl RequestBuilder {
    pub fn new(address: SocketAddr, method: &str, target: &str) -> Self {
        Self {
            address,
            message: Message { method: method.into(), target: target.into(), ..Message::default() },
        }
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.message.headers.push((name.into(), value.into()));
        self
    }

    pub fn tenant(self, tenant: &str) -> Self {
        self.header("x-okapi-tenant", tenant)
    }

    pub fn token(self, token: &str) -> Self {
        self.header("x-okapi-token", token)
    }

    pub fn body(mut self, body: impl Into<Vec<u8>>) -> Self {
        self.message.body = body.into();
        let length = self.message.body.len().to_string();
        self.header("content-length", &length)
    }

    pub fn json(self, body: Value) -> Self {
        if body.is_null() {
            self
        } else {
            self.header("content-type", "application/json").body(body.to_string())
        }
    }

    pub fn bytes(&self) -> Vec<u8> {
        let Message { method, target, headers, body, .. } = &self.message;
        let host =
            self.message.all("host").is_empty().then(|| ("host".into(), self.address.to_string()));
        let lines: String = host
            .iter()
            .chain(headers)
            .map(|(name, value)| format!("{name}: {value}\r\n"))
            .collect();
        [format!("{method} {target} HTTP/1.1\r\n{lines}\r\n").as_bytes(), body].concat()
    }

    #[track_caller]
    pub fn send(&self) -> Message {
        self.send_on(&mut Connection::to(self.address))
    }

    /// Sends the request again and again, until the answer has this status and contains `part`.
    #[track_caller]
    pub fn send_until(&self, status: u16, part: &str) -> Message {
        eventually(|| Some(self.send()).filter(|answer| answer.matches(status, part)))
    }

    /// Sends the request. Returns `None` if the gateway is not listening, or closes before it answers.
    pub fn try_send(&self) -> Option<Message> {
        let mut connection = Connection::new(TcpStream::connect(self.address).ok()?);
        connection.0.get_mut().write_all(&self.bytes()).ok()?;
        connection.0.fill_buf().ok()?.first()?;
        Some(connection.response())
    }

    #[track_caller]
    pub fn send_on(&self, connection: &mut Connection) -> Message {
        connection.write(self.bytes());
        if self.message.method == "HEAD" {
            connection.head().unwrap()
        } else {
            connection.response()
        }
    }
}
