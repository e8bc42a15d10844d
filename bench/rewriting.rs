//! The gateway's memory while 1 GiB of text streams through `oribi-rewrite`.

use std::{
    io::{self, Write},
    time::Instant,
};

use flate2::{Compression, write::GzEncoder};

use crate::{
    memory::{GIB, megabytes, reset_peak},
    support::*,
};

const FROM: &str = "http://wiki.internal:3000";
const TO: &str = "https://wiki.example.org";

/// The line's length is odd, so that matches cross the ends of chunks, each time at another offset.
fn line(link: &str) -> String {
    format!("<li><a href=\"{link}/page\">A page of the wiki</a>, and some words about it.</li>\n")
}

/// A writer that checks that all of its input is one line, repeated.
struct Repeats(Vec<u8>, usize);

impl Write for Repeats {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Self(line, offset) = self;
        let count = bytes.len().min(line.len() - *offset);
        assert_eq!(bytes[..count], line[*offset..*offset + count]);
        *offset = (*offset + count) % line.len();
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn run() {
    const LINES_IN_A_BLOCK: u64 = 1000;
    let block = line(FROM).repeat(LINES_IN_A_BLOCK as usize);
    let blocks = GIB.div_ceil(block.len() as u64);
    assert!(line(FROM).len() % 2 == 1);
    let backend = Backend::raw(move |mut connection| {
        let target = connection.head().unwrap().target;
        let coding = if target == "/gzip" { "gzip" } else { "identity" };
        connection.write(format!(
            "HTTP/1.1 200 OK\r\ncontent-type: text/html\r\ncontent-encoding: {coding}\r\n\r\n"
        ));
        let mut out: Box<dyn Write> = Box::new(connection.0.into_inner());
        if coding == "gzip" {
            out = Box::new(GzEncoder::new(out, Compression::fast()));
        }
        (0..blocks).for_each(|_| out.write_all(block.as_bytes()).unwrap());
    });
    for coding in ["plain", "gzip"] {
        let gateway = Gateway::with(&["--proxy", &backend.url()]);
        let config = json!({ "replace": [{ "from": FROM, "to": TO }] });
        gateway.enable_filter("default", "oribi-rewrite", json!({ "config": config }));
        let before = reset_peak(&gateway);
        let (started, cpu, mut client) = (Instant::now(), gateway.cpu_time(), gateway.connect());
        let head =
            client.write(gateway.request("GET", &format!("/{coding}")).bytes()).head().unwrap();
        let size = client.copy_body(&head, &mut Repeats(line(TO).into(), 0)).unwrap();
        assert_eq!(size, blocks * LINES_IN_A_BLOCK * line(TO).len() as u64);
        println!(
            "1 GiB, {coding}, {} matches: {before:.1} MB before, peak {:.1} MB higher, {:.1} s, {:.1} s of CPU",
            blocks * LINES_IN_A_BLOCK,
            megabytes(&gateway, "VmHWM:") - before,
            started.elapsed().as_secs_f64(),
            (gateway.cpu_time() - cpu).as_secs_f64(),
        );
    }
}
