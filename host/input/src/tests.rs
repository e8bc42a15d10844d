//! Tests of the accepted forms of input, and of the messages for faulty input.

use serde::Deserialize;

use super::*;

#[derive(Debug, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Shelf {
    display_name: String,
    #[serde(default)]
    books: Vec<Book>,
}

#[derive(Debug, PartialEq, Deserialize)]
struct Book {
    edition: String,
    lent: Option<bool>,
}

const CLEAN: &str =
    r#"{"displayName": "Bücher // 1", "books": [{"edition": "1.10", "lent": true}]}"#;

fn error_of(bytes: impl AsRef<[u8]>) -> String {
    from_json::<Shelf>(bytes.as_ref()).unwrap_err().to_string()
}

#[test]
fn every_way_of_saving_gives_the_clean_result() {
    let marked = format!("\u{feff}{CLEAN}");
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let variants: [Vec<u8>; 8] = [
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        format!("// ä \"\r\n/* [ */ {CLEAN} // end").into(),
        CLEAN.replace("\"1.10\"", "1.10").into(),
        CLEAN.replace("true", "\"true\"").into(),
        CLEAN.replacen('{', "{\"displayName\": \"overridden\",", 1).into(),
    ];
    let clean: Shelf = serde_json::from_str(CLEAN).unwrap();
    for variant in variants {
        assert_eq!(from_json::<Shelf>(&variant).unwrap(), clean);
    }
    let toml =
        "\u{feff}displayName = 'Bücher // 1'\r\n[[books]]\r\nedition = '1.10'\r\nlent = true";
    assert_eq!(from_toml::<Shelf>(&utf16(toml, u16::to_le_bytes)).unwrap(), clean);
}

#[test]
fn a_number_in_toml_keeps_its_digits_where_a_string_belongs() {
    for (typed, meant) in [("1.10", "1.10"), ("2", "2"), ("+1_000.50", "1000.50"), ("1e3", "1e3")] {
        let book: Book = from_toml(format!("edition = {typed}").as_bytes()).unwrap();
        assert_eq!(book.edition, meant);
    }
    for typed in ["inf", "nan", "1e999"] {
        let error = from_toml::<Book>(format!("edition = {typed}").as_bytes()).unwrap_err();
        assert_eq!(error.to_string(), format!("{typed} is no number"));
    }
}

#[test]
fn errors_give_the_place_and_the_cause() {
    assert_eq!(
        error_of("{\"books\": [\n{\"editon\": 1}]}"),
        "books[0].editon: unknown field `editon` (did you mean `edition`?) at line 2 column 12"
    );
    assert_eq!(
        error_of(r#"{"books": [{}]}"#),
        "books[0]: missing field `edition` at line 1 column 12"
    );
    assert_eq!(error_of(r#"{"displayName": "a",}"#), "trailing comma at line 1 column 21");
    assert_eq!(
        error_of(b"{\n\"B\xfccher\""),
        "not UTF-8 (a legacy code page? save it as UTF-8) at line 2 column 3"
    );
    assert_eq!(error_of("{\"a\": ${version}}"), "an unfilled ${…} placeholder at line 1 column 7");
    assert_eq!(error_of("{} /* "), "a comment is never closed at line 1 column 4");
    assert_eq!(error_of("[]"), "expected an object at line 1 column 1");
    assert_eq!(error_of(" "), "empty, but JSON was expected");
    let misspelt = from_toml::<Shelf>(b"display_name = 'a'").unwrap_err().to_string();
    assert_eq!(
        misspelt,
        "display_name: unknown field `display_name` (did you mean `displayName`?)"
    );
}

#[test]
fn depth_and_number_length_are_limited() {
    assert!(error_of("[".repeat(100_000)).starts_with("nested deeper than the limit of 64"));
    assert!(error_of("9".repeat(100_000)).starts_with("a number exceeds the limit of 100 digits"));
}
