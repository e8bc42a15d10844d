//! The subset of CQL, FOLIO's query language, that its clients send for users and permissions.

mod parse;
mod term;
#[cfg(test)]
mod tests;

use std::cmp::Ordering;

use serde_json::Value;

use self::term::Term;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum CqlError {
    #[error("Unsupported CQL: {0}")]
    Unsupported(String),
    #[error("Malformed CQL: {0}")]
    Malformed(&'static str),
    #[error("The query is too costly. Use fewer masks, or match id or username exactly")]
    TooCostly,
}

/// The most character comparisons for one query, over all records, so that it cannot stall others.
const MAX_STEPS: usize = 100_000_000;

#[derive(Debug, Default)]
pub struct Cql {
    clause: Clause,
    sort_keys: Vec<SortKey>,
    steps: usize,
}

#[derive(Debug, Default)]
enum Clause {
    #[default]
    All,
    Match {
        index: String,
        relation: Relation,
        term: Term,
    },
    /// CQL's operators have one precedence, and apply from the left.
    Chain(Box<Clause>, Vec<(Operator, Clause)>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Relation {
    /// `==`: the whole value.
    Exact,
    /// `=`: every word of the term is a word of the value.
    Words,
    /// `<>`
    Differs,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Operator {
    And,
    Or,
    Not,
}

#[derive(Debug)]
struct SortKey {
    index: String,
    is_descending: bool,
}

/// The values of a field, in lower case. A list gives one for each member.
fn values(record: &Value, index: &str) -> Vec<String> {
    let field = index.split('.').fold(record, |value, name| &value[name]);
    let text = |value: &Value| match value {
        Value::String(text) => Some(text.to_lowercase()),
        Value::Bool(_) | Value::Number(_) => Some(value.to_string()),
        _ => None,
    };
    field
        .as_array()
        .map_or(std::slice::from_ref(field), Vec::as_slice)
        .iter()
        .filter_map(text)
        .collect()
}

impl Cql {
    pub fn matches(&mut self, record: &Value) -> Result<bool, CqlError> {
        let matches = self.clause.matches(record, &mut self.steps);
        if self.steps > MAX_STEPS { Err(CqlError::TooCostly) } else { Ok(matches) }
    }

    /// If every match must have one of a few values in `index`, returns those values in lower case. The
    /// caller can then look them up and need not scan all records.
    pub fn candidates(&self, index: &str) -> Option<Vec<String>> {
        self.clause.candidates(index)
    }

    pub fn is_sorted(&self) -> bool {
        !self.sort_keys.is_empty()
    }

    pub fn compare(&self, a: &Value, b: &Value) -> Ordering {
        let by_key = self.sort_keys.iter().map(|key| {
            let order = values(a, &key.index).cmp(&values(b, &key.index));
            if key.is_descending { order.reverse() } else { order }
        });
        by_key.fold(Ordering::Equal, Ordering::then)
    }
}

impl Clause {
    /// Once `steps` has passed its limit, the result means nothing.
    fn matches(&self, record: &Value, steps: &mut usize) -> bool {
        match self {
            Self::All => true,
            Self::Match { .. } if *steps > MAX_STEPS => false,
            Self::Match { index, relation, term } => values(record, index).iter().any(|value| {
                *steps += term.max_steps(value.len(), *relation == Relation::Words);
                *steps <= MAX_STEPS
                    && match relation {
                        Relation::Exact => term.matches(value),
                        Relation::Words => term.matches_words(value),
                        Relation::Differs => !term.matches(value),
                    }
            }),
            Self::Chain(first, rest) => {
                rest.iter().fold(first.matches(record, steps), |so_far, (operator, next)| {
                    match operator {
                        Operator::And => so_far && next.matches(record, steps),
                        Operator::Or => so_far || next.matches(record, steps),
                        Operator::Not => so_far && !next.matches(record, steps),
                    }
                })
            }
        }
    }

    fn candidates(&self, wanted: &str) -> Option<Vec<String>> {
        match self {
            Self::Match { index, relation: Relation::Exact, term } if index == wanted => {
                Some(vec![term.literal()?])
            }
            Self::All | Self::Match { .. } => None,
            Self::Chain(first, rest) => rest.iter().fold(
                first.candidates(wanted),
                |so_far, (operator, next)| match operator {
                    Operator::And => so_far.or_else(|| next.candidates(wanted)),
                    Operator::Or => Some([so_far?, next.candidates(wanted)?].concat()),
                    Operator::Not => so_far,
                },
            ),
        }
    }
}
