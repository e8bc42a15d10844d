//! A mock HTTP server, which answers as a test tells it to and records the requests that it gets.

use std::{
    io::Write,
    net::{SocketAddr, TcpListener},
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering},
    },
    thread,
};

use super::{Connection, Message};

#[derive(Clone)]
pub struct Backend {
    pub address: SocketAddr,
    seen: Arc<Mutex<Vec<Message>>>,
    connections: Arc<AtomicUsize>,
}

/// The bytes of a response.
pub fn respond(status: u16, headers: &[(&str, &str)], body: impl ToString) -> Vec<u8> {
    let body = body.to_string();
    let lines: String =
        headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
    format!("HTTP/1.1 {status} Status\r\n{lines}content-length: {}\r\n\r\n{body}", body.len())
        .into()
}

impl Backend {
    /// Answers every request with 200 and `text`.
    pub fn saying(text: &str) -> Self {
        let text = text.to_owned();
        Self::new(move |_| respond(200, &[], &text))
    }

    /// `answer` returns the bytes of each response. If it returns none, the backend closes the connection.
    pub fn new(answer: impl Fn(&Message) -> Vec<u8> + Send + Sync + 'static) -> Self {
        let seen = Arc::new(Mutex::new(Vec::new()));
        let log = seen.clone();
        let serve = move |mut connection: Connection| {
            while let Some(mut request) = connection.head() {
                if connection.read_body(&mut request).is_err() {
                    return;
                }
                log.lock().unwrap().push(request.clone());
                let response = answer(&request);
                if response.is_empty() || connection.0.get_mut().write_all(&response).is_err() {
                    return;
                }
            }
        };
        Self { seen, ..Self::raw(serve) }
    }

    /// Gives each connection to `serve`, in a thread of its own.
    pub fn raw(serve: impl Fn(Connection) + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let backend = Self {
            address: listener.local_addr().unwrap(),
            seen: Arc::default(),
            connections: Arc::default(),
        };
        let (serve, connections) = (Arc::new(serve), backend.connections.clone());
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                connections.fetch_add(1, Ordering::SeqCst);
                let serve = serve.clone();
                thread::spawn(move || serve(Connection::new(stream)));
            }
        });
        backend
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn connections(&self) -> usize {
        self.connections.load(Ordering::SeqCst)
    }

    /// Returns the requests that have arrived since the last call, and forgets them.
    pub fn take(&self) -> Vec<Message> {
        std::mem::take(&mut self.seen.lock().unwrap())
    }

    /// Like [`Self::take`], with each request as `METHOD target`.
    pub fn take_lines(&self) -> Vec<String> {
        self.take().iter().map(|request| format!("{} {}", request.method, request.target)).collect()
    }

    /// Like [`Self::take`], but asserts that there is exactly one request.
    #[track_caller]
    pub fn only(&self) -> Message {
        let mut requests = self.take();
        assert_eq!(requests.len(), 1, "{requests:#?}");
        requests.remove(0)
    }
}
