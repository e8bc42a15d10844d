//! The decoded parameters of a query string.

#[derive(Default)]
pub struct Query(Vec<(String, String)>);

#[derive(Debug, thiserror::Error)]
pub enum QueryError {
    #[error("Bad boolean for parameter {0}: {1}")]
    Boolean(String, String),
    #[error("Bad integer for parameter '{0}'")]
    Integer(String),
}

impl Query {
    pub fn parse(text: &str) -> Self {
        Self(form_urlencoded::parse(text.as_bytes()).into_owned().collect())
    }

    /// The first value of a parameter. Names match in any case, as in Okapi.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0
            .iter()
            .find(|(key, _)| key.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
    }

    pub fn flag(&self, name: &str, default: bool) -> Result<bool, QueryError> {
        self.get(name).map_or(Ok(default), |value| {
            value.parse().map_err(|_| QueryError::Boolean(name.into(), value.into()))
        })
    }

    pub fn count(&self, name: &str) -> Result<Option<usize>, QueryError> {
        self.get(name).map(str::parse).transpose().map_err(|_| QueryError::Integer(name.into()))
    }
}
