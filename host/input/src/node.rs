//! A deserializer over JSON source text. Unlike a parsed tree, the source still knows each
//! value's position, and that `1.10` is not `1.1`.

use std::{collections::HashSet, fmt, vec};

use serde::{
    Deserialize,
    de::{self, DeserializeSeed, Deserializer, Error, IntoDeserializer, Visitor},
};
use serde_json::value::RawValue;

use crate::InputError;

/// The source of one well-formed JSON value.
#[derive(Clone, Copy)]
pub(crate) struct Node<'a>(pub &'a str);

impl<'a> Node<'a> {
    pub fn read<S: DeserializeSeed<'a>>(self, seed: S) -> Result<S::Value, InputError> {
        seed.deserialize(self).map_err(|error| error.about(self.0))
    }

    fn parse<T: Deserialize<'a>>(self) -> Result<T, InputError> {
        serde_json::from_str(self.0).map_err(|error| {
            // serde_json's position is relative to this value, so it would mislead.
            let message = error.to_string();
            InputError::new(message.split(" at line ").next().unwrap_or_default())
        })
    }

    /// Removes the quotes from a quoted integer or boolean, such as `"5"` or `"true"`.
    fn unquoted(self) -> Self {
        let inside = self.0.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
        let is_literal =
            |text: &&str| matches!(*text, "true" | "false") || text.parse::<i64>().is_ok();
        inside.filter(is_literal).map_or(self, Node)
    }
}

macro_rules! accept_quoted {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, InputError> {
            self.unquoted().deserialize_any(visitor)
        }
    )*};
}

impl<'de> Deserializer<'de> for Node<'de> {
    type Error = InputError;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, InputError> {
        match self.0.as_bytes().first() {
            Some(b'{') => visitor.visit_map(self.parse::<Members>()?),
            Some(b'[') => {
                visitor.visit_seq(Items(self.parse::<Vec<&RawValue>>()?.into_iter().enumerate()))
            }
            Some(b'"') => visitor.visit_string(self.parse()?),
            _ => self.parse::<serde_json::Value>()?.deserialize_any(visitor).map_err(Error::custom),
        }
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, InputError> {
        match self.0.as_bytes().first() {
            Some(b'0'..=b'9' | b'-' | b't' | b'f') => visitor.visit_str(self.0),
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, InputError> {
        self.deserialize_string(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, InputError> {
        if self.0 == "null" { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, InputError> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, InputError> {
        if !self.0.starts_with('{') {
            return Err(InputError::new("expected an object"));
        }
        let members: Members = self.parse()?;
        let unknown = members.rest.as_slice().iter().find(|(key, _)| !fields.contains(&&**key));
        match unknown {
            Some((key, value)) => Err(InputError::unknown_field(key, fields)
                .about(value.0)
                .within(format_args!(".{key}"))),
            None => visitor.visit_map(members),
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, InputError> {
        visitor.visit_enum(String::deserialize(self)?.into_deserializer())
    }

    accept_quoted! {
        deserialize_bool deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64
        deserialize_i32 deserialize_i64
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i128 u128 f32 f64 char bytes byte_buf unit unit_struct seq tuple tuple_struct map
        identifier ignored_any
    }
}

struct Items<'a>(std::iter::Enumerate<vec::IntoIter<&'a RawValue>>);

impl<'de> de::SeqAccess<'de> for Items<'de> {
    type Error = InputError;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, InputError> {
        let Some((index, item)) = self.0.next() else { return Ok(None) };
        Node(item.get())
            .read(seed)
            .map(Some)
            .map_err(|error| error.within(format_args!("[{index}]")))
    }
}

/// The members of an object, in their order in the source.
struct Members<'a> {
    rest: vec::IntoIter<(String, Node<'a>)>,
    current: Option<(String, Node<'a>)>,
}

impl<'de> de::MapAccess<'de> for Members<'de> {
    type Error = InputError;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, InputError> {
        self.current = self.rest.next();
        self.current
            .as_ref()
            .map(|(key, _)| seed.deserialize(key.as_str().into_deserializer()))
            .transpose()
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<S::Value, InputError> {
        let (key, value) =
            self.current.take().ok_or_else(|| InputError::new("a value has no key"))?;
        value.read(seed).map_err(|error| error.within(format_args!(".{key}")))
    }
}

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(MembersVisitor)
    }
}

struct MembersVisitor;

impl<'de> Visitor<'de> for MembersVisitor {
    type Value = Members<'de>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: de::MapAccess<'de>>(self, mut map: A) -> Result<Members<'de>, A::Error> {
        let mut members = Vec::new();
        while let Some((key, value)) = map.next_entry::<String, &RawValue>()? {
            members.push((key, Node(value.get())));
        }
        // Of a repeated key the last counts, as in Okapi: published descriptors rely on that.
        let mut seen = HashSet::new();
        let mut is_last: Vec<bool> =
            members.iter().rev().map(|(key, _)| seen.insert(key)).collect();
        members.retain(|_| is_last.pop() == Some(true));
        Ok(Members { rest: members.into_iter(), current: None })
    }
}
