//! JSON responses, formatted exactly as Okapi formats them, because scripts grep them for `"id" : "…"`.

use std::io::{self, Write};

use http::{HeaderValue, StatusCode, header::LOCATION};
use oribi_http::Reply;
use serde::Serialize;
use serde_json::ser::{Formatter, Serializer};

use crate::error::{ApiError, Result};

pub fn pretty(value: &(impl Serialize + ?Sized)) -> Result<Vec<u8>> {
    let mut serializer = Serializer::with_formatter(Vec::new(), Jackson::default());
    value.serialize(&mut serializer).map_err(|error| ApiError::Failed(error.to_string()))?;
    Ok(serializer.into_inner())
}

pub fn ok(value: &(impl Serialize + ?Sized)) -> Result<Reply> {
    Ok(Reply::new(StatusCode::OK, "application/json", pretty(value)?))
}

pub fn no_content() -> Result<Reply> {
    Ok(Reply::empty(StatusCode::NO_CONTENT))
}

/// A 201 response. Its `Location` is `collection` followed by the form-encoded `ids`.
pub fn created(collection: &str, ids: &[&str], value: &(impl Serialize + ?Sized)) -> Result<Reply> {
    let segments = ids
        .iter()
        .flat_map(|id| ["/"].into_iter().chain(form_urlencoded::byte_serialize(id.as_bytes())));
    let location =
        HeaderValue::try_from([collection].into_iter().chain(segments).collect::<String>());
    let mut reply = Reply { status: StatusCode::CREATED, ..ok(value)? };
    reply.headers.extend(location.map(|location| (LOCATION, location)));
    Ok(reply)
}

/// The layout of Jackson, Okapi's JSON library: each member of an object gets a line, and arrays add no
/// line breaks.
#[derive(Default)]
struct Jackson {
    depth: usize,
    has_members: bool,
}

impl Jackson {
    fn new_line<W: Write + ?Sized>(&self, out: &mut W) -> io::Result<()> {
        out.write_all(b"\n")?;
        (0..self.depth).try_for_each(|_| out.write_all(b"  "))
    }
}

impl Formatter for Jackson {
    fn begin_array_value<W: Write + ?Sized>(
        &mut self,
        out: &mut W,
        is_first: bool,
    ) -> io::Result<()> {
        out.write_all(if is_first { b" " } else { b", " })
    }

    fn end_array<W: Write + ?Sized>(&mut self, out: &mut W) -> io::Result<()> {
        out.write_all(b" ]")
    }

    fn begin_object<W: Write + ?Sized>(&mut self, out: &mut W) -> io::Result<()> {
        self.depth += 1;
        self.has_members = false;
        out.write_all(b"{")
    }

    fn begin_object_key<W: Write + ?Sized>(
        &mut self,
        out: &mut W,
        is_first: bool,
    ) -> io::Result<()> {
        out.write_all(if is_first { b"" } else { b"," })?;
        self.new_line(out)
    }

    fn begin_object_value<W: Write + ?Sized>(&mut self, out: &mut W) -> io::Result<()> {
        out.write_all(b" : ")
    }

    fn end_object_value<W: Write + ?Sized>(&mut self, _: &mut W) -> io::Result<()> {
        self.has_members = true;
        Ok(())
    }

    fn end_object<W: Write + ?Sized>(&mut self, out: &mut W) -> io::Result<()> {
        self.depth -= 1;
        if self.has_members { self.new_line(out) } else { out.write_all(b" ") }?;
        out.write_all(b"}")
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn json_is_laid_out_as_okapi_lays_it_out() {
        let text = pretty(&json!([{ "a": [1, 2], "b": {}, "c": [] }])).unwrap();
        let expected = "[ {\n  \"a\" : [ 1, 2 ],\n  \"b\" : { },\n  \"c\" : [ ]\n} ]";
        assert_eq!(String::from_utf8(text).unwrap(), expected);
    }

    #[test]
    fn an_id_cannot_add_a_segment_to_the_location() {
        let reply = created("/_/env", &["a/b c"], &()).unwrap();
        assert_eq!(reply.headers[LOCATION], "/_/env/a%2Fb+c");
    }
}
