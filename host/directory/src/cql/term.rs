//! A search term, which may hold the wildcards (CQL's "masks") `*` and `?`. Matching ignores case.

use super::CqlError;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Piece {
    Literal(char),
    /// `?`
    One,
    /// `*`
    Any,
}

#[derive(Debug)]
pub struct Term(Vec<Piece>);

impl Term {
    /// Parses a term as the query has it, with its backslash escapes.
    pub fn parse(text: &str) -> Result<Self, CqlError> {
        let (lower, mut pieces) = (text.to_lowercase(), Vec::new());
        let mut characters = lower.chars();
        while let Some(character) = characters.next() {
            pieces.push(match character {
                '*' => Piece::Any,
                '?' => Piece::One,
                '^' => return Err(CqlError::Unsupported("the anchor ^".into())),
                '\\' => Piece::Literal(
                    characters.next().ok_or(CqlError::Malformed("a term ends in \\"))?,
                ),
                other => Piece::Literal(other),
            });
        }
        Ok(Self(pieces))
    }

    /// The text, if it has no mask.
    pub fn literal(&self) -> Option<String> {
        let literal = |piece: &Piece| if let Piece::Literal(c) = piece { Some(*c) } else { None };
        self.0.iter().map(literal).collect()
    }

    /// An upper bound on the work of matching a value of this length.
    pub fn max_steps(&self, length: usize, is_by_words: bool) -> usize {
        let is_retried =
            is_by_words || self.0.split_last().is_some_and(|(_, rest)| rest.contains(&Piece::Any));
        if is_retried { (length + 1) * (self.0.len() + 1) } else { length + self.0.len() }
    }

    pub fn matches(&self, value: &str) -> bool {
        matches(&self.0, value)
    }

    pub fn matches_words(&self, value: &str) -> bool {
        let is_gap = |character: char| !character.is_alphanumeric();
        let words = self.0.split(|piece| matches!(piece, Piece::Literal(c) if is_gap(*c)));
        words
            .filter(|word| !word.is_empty())
            .all(|word| value.split(is_gap).any(|own| matches(word, own)))
    }
}

/// Matches a whole value. Only the latest `*` is ever retried, so no term takes exponential time.
fn matches(mut pieces: &[Piece], value: &str) -> bool {
    let (mut characters, mut after_star) = (value.chars(), None);
    loop {
        if let [Piece::Any, rest @ ..] = pieces {
            pieces = rest;
            after_star = Some((pieces, characters.clone()));
            continue;
        }
        match (pieces, characters.next()) {
            ([], None) => return true,
            ([Piece::One, rest @ ..], Some(_)) => pieces = rest,
            ([Piece::Literal(wanted), rest @ ..], Some(found)) if *wanted == found => pieces = rest,
            _ => {
                let Some((retry, start)) = &mut after_star else { return false };
                if start.next().is_none() {
                    return false;
                }
                (pieces, characters) = (retry, start.clone());
            }
        }
    }
}
