//! Reads the JSON document in an image server's answer.

use std::io::Read;

use flate2::read::{MultiGzDecoder, ZlibDecoder};
use oribi_sdk::prelude::*;
use serde_json::Value;

const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";
const FIRST_STEP_BYTES: usize = 1 << 20;

/// Returns the response's body if it is a JSON object. The body may be compressed, because an object store
/// sends a document in the encoding that it was stored in, whatever `Accept-Encoding` says.
pub fn read(response: &Response) -> Option<Value> {
    let body = response.body().ok()?;
    let coding = response.header("content-encoding").unwrap_or_default().to_ascii_lowercase();
    let body = match coding.as_str() {
        "" | "identity" => body,
        "gzip" | "x-gzip" => decode(MultiGzDecoder::new(&*body), response)?,
        "deflate" => decode(ZlibDecoder::new(&*body), response)?,
        _ => return None,
    };
    let json = body.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&body);
    serde_json::from_slice(json).ok().filter(Value::is_object)
}

/// Decompresses a body, up to the filter's limit `bodyMb`. Only the host knows that limit, so each time the
/// output has doubled it is passed to `set_body`, which refuses a body that is too large.
fn decode(mut decoder: impl Read, response: &Response) -> Option<Vec<u8>> {
    let mut body = Vec::new();
    loop {
        let step = body.len().max(FIRST_STEP_BYTES + 1) as u64;
        if decoder.by_ref().take(step).read_to_end(&mut body).ok()? == 0 {
            return Some(body);
        }
        response.set_body(&body).ok()?;
    }
}
