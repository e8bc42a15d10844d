//! Tests of parsing and matching CQL.

use serde_json::json;

use super::*;

const INDEXES: &[&str] = &["id", "username", "active", "tags", "personal.*"];

fn parse(text: &str) -> Result<Cql, CqlError> {
    Cql::parse(text, INDEXES)
}

#[test]
fn queries_match_as_in_folio() {
    let user = json!({
        "id": "7",
        "username": "Jö*\"e",
        "active": true,
        "tags": ["new", "staff"],
        "personal": { "lastName": "van der Berg" },
    });
    for (query, matches) in [
        ("", true),
        ("cql.allRecords=1", true),
        ("id=* sortby id", true),
        (r#"username=="jÖ\*\"e""#, true),
        (r"username==j\*", false),
        ("username==j?*e", true),
        ("username==*x*", false),
        ("personal.lastName=berg", true),
        ("personal.lastName==berg", false),
        (r#"personal.lastName="Be* van""#, true),
        ("personal.email=*", false),
        ("tags==staff AND active==true", true),
        ("id==(1 or 7)", true),
        ("id==7 or id==1 and active==false", false),
        ("id==7 or (id==1 and active==false)", true),
        ("active=true not id<>1", false),
    ] {
        assert_eq!(parse(query).unwrap().matches(&user), Ok(matches), "{query}");
    }
}

#[test]
fn other_cql_is_named() {
    for (query, cause) in [
        ("id>3", "the relation `>`"),
        ("username any x", "the relation `any`"),
        ("keywords=x", "the index `keywords`"),
        ("username =/respectCase x", "the modifier `respectCase`"),
        ("id=1 prox id=2", "the operator `prox`"),
        ("id=1 sortby id/number", "the modifier `number`"),
        ("joe", "no index for the term `joe`"),
        ("username=^j", "the anchor"),
        ("username==\"j", "a quote is not closed"),
        ("(id=1", "is not closed"),
        ("id=1 sortby", "expected an index"),
        (&"(".repeat(100), "nesting deeper"),
        (&"id=1 or ".repeat(600), "tokens or more"),
    ] {
        let error = parse(query).unwrap_err().to_string();
        assert!(error.contains(cause), "{query}: {error}");
    }
}

/// Random strings of CQL's own words: none may panic, and an index must never hide a match.
#[test]
fn candidates_cover_every_match() {
    let words =
        ["id", "==", "=", "<>", "1", "2", "*", "\"", "\\", "(", ")", " or ", " and ", " not ", "é"];
    let clauses = ["id==1", "id=2", "id<>1", "active==true", "id==(1 or 3)"];
    let (mut random, mut indexed) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..200_000 {
        let pick = |_| random.choice(words.iter().chain(&clauses).copied().collect::<Vec<_>>());
        let query: String = (0..5).filter_map(pick).collect();
        let Ok(mut cql) = parse(&query) else { continue };
        let Some(candidates) = cql.candidates("id") else { continue };
        for id in ["1", "2", "3"]
            .into_iter()
            .filter(|id| cql.matches(&json!({ "id": id, "active": true })).unwrap())
        {
            assert!(candidates.contains(&id.into()), "{query}");
            indexed += 1;
        }
    }
    assert!(indexed > 100, "{indexed}");
}

#[test]
fn a_costly_query_is_refused_before_it_is_run() {
    let mut cql = parse(&format!("username==*{}b", "a".repeat(5000))).unwrap();
    assert_eq!(cql.matches(&json!({ "username": "a".repeat(60_000) })), Err(CqlError::TooCostly));
}
