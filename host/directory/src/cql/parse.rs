//! Splits CQL text into tokens, and parses them by recursive descent.

use std::{iter::Peekable, vec};

use super::{Clause, Cql, CqlError, Operator, Relation, SortKey, Term};

const MAX_TOKENS: usize = 2000;
const MAX_DEPTH: usize = 32;
const MAX_SORT_KEYS: usize = 8;

#[derive(Clone, Copy, PartialEq)]
enum Token<'a> {
    /// A parenthesis, a slash or a comparison.
    Symbol(&'a str),
    Word(&'a str),
    Quoted(&'a str),
}

fn unsupported(what: &str, name: &str) -> CqlError {
    CqlError::Unsupported(format!("{what} `{name:.100}`"))
}

/// Where `text` first has a character that `ends` it, and that no backslash escapes.
fn find_unescaped(text: &str, ends: impl Fn(char) -> bool) -> Option<usize> {
    let mut is_escaped = false;
    text.find(|character| {
        let is_end = !is_escaped && ends(character);
        is_escaped = !is_escaped && character == '\\';
        is_end
    })
}

fn tokens(mut text: &str) -> Result<Vec<Token<'_>>, CqlError> {
    let mut tokens = Vec::new();
    while tokens.len() < MAX_TOKENS {
        text = text.trim_start();
        let (token, length) = match text.chars().next() {
            None => return Ok(tokens),
            Some('(' | ')' | '/') => (Token::Symbol(&text[..1]), 1),
            Some('=' | '<' | '>') => {
                let end = text.find(|c| !"=<>".contains(c)).unwrap_or(text.len());
                (Token::Symbol(&text[..end]), end)
            }
            Some('"') => {
                let end = find_unescaped(&text[1..], |c| c == '"');
                let end = end.ok_or(CqlError::Malformed("a quote is not closed"))?;
                (Token::Quoted(&text[1..=end]), end + 2)
            }
            Some(_) => {
                let end = find_unescaped(text, |c| c.is_whitespace() || "()/=<>\"".contains(c));
                let end = end.unwrap_or(text.len());
                (Token::Word(&text[..end]), end)
            }
        };
        tokens.push(token);
        text = &text[length..];
    }
    Err(CqlError::Unsupported(format!("a query of {MAX_TOKENS} tokens or more")))
}

struct Parser<'a> {
    tokens: Peekable<vec::IntoIter<Token<'a>>>,
    indexes: &'a [&'a str],
}

/// The index and the relation that apply to each term inside the parentheses of `id==(a or b)`.
type Scope<'a> = Option<(&'a str, Relation)>;

impl Cql {
    /// `indexes` are the fields that may be named. One that ends in `*` stands for a prefix.
    pub fn parse(text: &str, indexes: &[&str]) -> Result<Self, CqlError> {
        let mut parser = Parser { tokens: tokens(text)?.into_iter().peekable(), indexes };
        if parser.tokens.peek().is_none() {
            return Ok(Self::default());
        }
        let clause = parser.chain(None, 0)?;
        let sort_keys =
            if parser.accept_keyword("sortby") { parser.sort_keys()? } else { Vec::new() };
        match parser.tokens.next() {
            None => Ok(Self { clause, sort_keys, steps: 0 }),
            Some(Token::Word(word)) => Err(unsupported("the operator", word)),
            Some(_) => Err(CqlError::Malformed("expected and, or, not or sortby")),
        }
    }
}

impl<'a> Parser<'a> {
    fn accept(&mut self, symbol: &'a str) -> bool {
        self.tokens.next_if_eq(&Token::Symbol(symbol)).is_some()
    }

    fn accept_keyword(&mut self, keyword: &str) -> bool {
        let is_it = |token: &Token| matches!(token, Token::Word(word) if word.eq_ignore_ascii_case(keyword));
        self.tokens.next_if(is_it).is_some()
    }

    fn text(&mut self) -> Result<&'a str, CqlError> {
        match self.tokens.next() {
            Some(Token::Word(text) | Token::Quoted(text)) => Ok(text),
            _ => Err(CqlError::Malformed("expected an index or a term")),
        }
    }

    fn refuse_modifier(&mut self) -> Result<(), CqlError> {
        if self.accept("/") { Err(unsupported("the modifier", self.text()?)) } else { Ok(()) }
    }

    fn index(&self, name: &str) -> Result<String, CqlError> {
        let allows = |known: &&str| {
            known.strip_suffix('*').map_or(name == *known, |prefix| name.starts_with(prefix))
        };
        if self.indexes.iter().any(allows) {
            Ok(name.into())
        } else {
            Err(unsupported("the index", name))
        }
    }

    fn chain(&mut self, scope: Scope<'a>, depth: usize) -> Result<Clause, CqlError> {
        if depth > MAX_DEPTH {
            return Err(CqlError::Unsupported(format!("nesting deeper than {MAX_DEPTH}")));
        }
        let (first, mut rest) = (self.clause(scope, depth)?, Vec::new());
        let operators = [("and", Operator::And), ("or", Operator::Or), ("not", Operator::Not)];
        while let Some((_, operator)) =
            operators.into_iter().find(|(word, _)| self.accept_keyword(word))
        {
            self.refuse_modifier()?;
            rest.push((operator, self.clause(scope, depth)?));
        }
        Ok(Clause::Chain(first.into(), rest))
    }

    fn clause(&mut self, scope: Scope<'a>, depth: usize) -> Result<Clause, CqlError> {
        if self.accept("(") {
            let inner = self.chain(scope, depth + 1)?;
            return self
                .accept(")")
                .then_some(inner)
                .ok_or(CqlError::Malformed("a ( is not closed"));
        }
        let text = self.text()?;
        match scope {
            Some((index, _)) if index.eq_ignore_ascii_case("cql.allRecords") => Ok(Clause::All),
            Some((index, relation)) => {
                Ok(Clause::Match { index: self.index(index)?, relation, term: Term::parse(text)? })
            }
            None => {
                let relation = self.relation(text)?;
                self.clause(Some((text, relation)), depth)
            }
        }
    }

    fn relation(&mut self, index: &str) -> Result<Relation, CqlError> {
        let is_id = index == "id" || index.ends_with("Id");
        let relation = match self.tokens.next() {
            Some(Token::Symbol("==")) => Relation::Exact,
            Some(Token::Symbol("=")) if is_id => Relation::Exact,
            Some(Token::Symbol("=")) => Relation::Words,
            Some(Token::Symbol("<>")) => Relation::Differs,
            None | Some(Token::Symbol(")")) => {
                return Err(unsupported("no index for the term", index));
            }
            Some(Token::Symbol(other) | Token::Word(other) | Token::Quoted(other)) => {
                return Err(unsupported("the relation", other));
            }
        };
        self.refuse_modifier().map(|()| relation)
    }

    fn sort_keys(&mut self) -> Result<Vec<SortKey>, CqlError> {
        let mut keys = Vec::new();
        while keys.is_empty() || self.tokens.peek().is_some() {
            if keys.len() == MAX_SORT_KEYS {
                return Err(CqlError::Unsupported(format!("more than {MAX_SORT_KEYS} sort keys")));
            }
            let name = self.text()?;
            let is_descending = match self.accept("/").then(|| self.text()).transpose()? {
                None | Some("sort.ascending" | "ascending") => false,
                Some("sort.descending" | "descending") => true,
                Some(other) => return Err(unsupported("the modifier", other)),
            };
            keys.push(SortKey { index: self.index(name)?, is_descending });
        }
        Ok(keys)
    }
}
