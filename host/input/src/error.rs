//! The error for bad input, and suggestions for misspelt names.

use std::fmt::{self, Display};

/// What is wrong with a document, and where.
#[derive(Debug, Clone, Default, thiserror::Error)]
pub struct InputError {
    cause: String,
    /// The path to the faulty value, such as `.provides[0].id`.
    path: String,
    /// The faulty value's address in memory, until `located_in` turns it into a position.
    address: Option<usize>,
    line_and_column: Option<(usize, usize)>,
}

impl InputError {
    pub(crate) fn new(cause: impl Display) -> Self {
        Self { cause: cause.to_string(), ..Self::default() }
    }

    pub(crate) fn at(text: &str, offset: usize, cause: impl Display) -> Self {
        Self { line_and_column: line_and_column(text, offset), ..Self::new(cause) }
    }

    /// Records `value` as the faulty one, unless a value inside it is recorded already.
    pub(crate) fn about(mut self, value: &str) -> Self {
        self.address.get_or_insert(value.as_ptr().addr());
        self
    }

    /// Puts a key or an index in front of the path, as the error passes up through the enclosing value.
    pub(crate) fn within(mut self, step: fmt::Arguments) -> Self {
        self.path.insert_str(0, &step.to_string());
        self
    }

    pub(crate) fn located_in(mut self, text: &str) -> Self {
        let offset = self.address.and_then(|address| address.checked_sub(text.as_ptr().addr()));
        self.line_and_column = offset.and_then(|offset| line_and_column(text, offset));
        self
    }
}

fn line_and_column(text: &str, offset: usize) -> Option<(usize, usize)> {
    let before = text.get(..offset)?;
    let line = before.rsplit('\n').next()?;
    Some((before.matches('\n').count() + 1, line.chars().count() + 1))
}

impl Display for InputError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if !self.path.is_empty() {
            write!(f, "{}: ", self.path.trim_start_matches('.'))?;
        }
        f.write_str(&self.cause)?;
        match self.line_and_column {
            Some((line, column)) => write!(f, " at line {line} column {column}"),
            None => Ok(()),
        }
    }
}

impl serde::de::Error for InputError {
    fn custom<T: Display>(cause: T) -> Self {
        Self::new(cause)
    }

    fn unknown_field(field: &str, known: &'static [&'static str]) -> Self {
        Self::new(format!("unknown field `{field}`{}", hint(field, known)))
    }

    fn unknown_variant(value: &str, known: &'static [&'static str]) -> Self {
        Self::new(format!("unknown value `{value}`{}", hint(value, known)))
    }
}

fn hint(wrong: &str, known: &[&str]) -> String {
    suggestion(wrong, known.iter().copied())
        .unwrap_or_else(|| format!(" (known: {})", known.join(", ")))
}

/// What to add to an error about `wrong`, if it is close to a known name.
pub fn suggestion<'a>(wrong: &str, known: impl IntoIterator<Item = &'a str>) -> Option<String> {
    nearest(wrong, known).map(|right| format!(" (did you mean `{right}`?)"))
}

/// The known name that `wrong` most likely misspells, if any is close.
pub fn nearest<'a>(wrong: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let wrong: String = wrong.chars().take(100).flat_map(char::to_lowercase).collect();
    known
        .into_iter()
        .map(|name| (strsim::osa_distance(&wrong, &name.to_lowercase()), name))
        .filter(|(distance, name)| *distance <= name.len().div_ceil(3))
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, name)| name)
}
