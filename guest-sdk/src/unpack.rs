//! Reads the packed arguments of the hooks in `wit/packed.wit`. They overwrite the previous call's
//! arguments, so a reused instance allocates nothing for them.

use crate::{CallerKind, Identity, Needs, Summary};

/// A value that can be overwritten with the next one in the input. `None` means faulty input.
pub(crate) trait Unpack {
    fn blank() -> Self;
    fn unpack(&mut self, input: &mut &str) -> Option<()>;
}

fn number(input: &mut &str) -> Option<u64> {
    let mut number = 0_u64;
    for (index, byte) in input.bytes().enumerate() {
        if byte == b':' {
            *input = input.get(index + 1..)?;
            return Some(number);
        }
        number = number.wrapping_mul(10).wrapping_add(byte.checked_sub(b'0')?.into());
    }
    None
}

/// A length or a count. Each item takes at least a byte, so it cannot exceed the input.
fn count(input: &mut &str) -> Option<usize> {
    number(input)?.try_into().ok().filter(|count| *count <= input.len())
}

macro_rules! unpack_numbers {
    ($($type:ty, $blank:expr, $convert:expr;)*) => {$(
        impl Unpack for $type {
            fn blank() -> Self {
                $blank
            }

            fn unpack(&mut self, input: &mut &str) -> Option<()> {
                *self = number(input).and_then($convert)?;
                Some(())
            }
        }
    )*};
}

const CALLER_KINDS: [CallerKind; 5] = [
    CallerKind::User,
    CallerKind::External,
    CallerKind::Anonymous,
    CallerKind::Service,
    CallerKind::System,
];

unpack_numbers! {
    u64, 0, Some;
    u16, 0, |number| number.try_into().ok();
    bool, false, |number| Some(number != 0);
    CallerKind, CallerKind::Anonymous, |case| CALLER_KINDS.get(usize::try_from(case).ok()?).copied();
}

impl Unpack for String {
    fn blank() -> Self {
        Self::new()
    }

    fn unpack(&mut self, input: &mut &str) -> Option<()> {
        let length = count(input)?;
        let (text, rest) = input.split_at_checked(length)?;
        self.clear();
        self.push_str(text);
        *input = rest;
        Some(())
    }
}

impl<T: Unpack> Unpack for Option<T> {
    fn blank() -> Self {
        None
    }

    fn unpack(&mut self, input: &mut &str) -> Option<()> {
        if number(input)? == 0 {
            *self = None;
            return Some(());
        }
        self.get_or_insert_with(T::blank).unpack(input)
    }
}

impl<T: Unpack> Unpack for Vec<T> {
    fn blank() -> Self {
        Self::new()
    }

    fn unpack(&mut self, input: &mut &str) -> Option<()> {
        self.resize_with(count(input)?, T::blank);
        self.iter_mut().try_for_each(|item| item.unpack(input))
    }
}

impl<A: Unpack, B: Unpack> Unpack for (A, B) {
    fn blank() -> Self {
        (A::blank(), B::blank())
    }

    fn unpack(&mut self, input: &mut &str) -> Option<()> {
        self.0.unpack(input)?;
        self.1.unpack(input)
    }
}

/// Implements `Unpack` for records. `blank` compiles only if every field is listed, so no field can keep a
/// value from an earlier call.
macro_rules! unpack_records {
    ($($type:ty: $($field:ident)*;)*) => {$(
        impl Unpack for $type {
            fn blank() -> Self {
                Self { $($field: Unpack::blank()),* }
            }

            fn unpack(&mut self, input: &mut &str) -> Option<()> {
                $(self.$field.unpack(input)?;)*
                Some(())
            }
        }
    )*};
}

unpack_records! {
    Identity: kind subject user_id tenant permissions module_permissions expires attributes;
    Needs: required desired module_permissions extra;
    Summary: time_ms request_id tenant user method path module status bytes duration_us aborted;
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The host's test packs the same text.
    const PACKED: &str =
        "1:4:Åse1:2:1:3:lib0:2:1:a0:1:1800000000:1:1:k1:v1:14:notes.item.get0:1:3:m-11:1:b0:";

    #[test]
    fn nothing_of_the_call_before_is_left() {
        let mut arguments = <(Identity, Needs)>::blank();
        arguments.unpack(&mut { PACKED }).unwrap();
        let (caller, needs) = &arguments;
        assert_eq!(
            (caller.kind, &*caller.subject, caller.user_id.as_deref()),
            (CallerKind::External, "Åse", Some("1:"))
        );
        assert_eq!((caller.expires, caller.attribute("k")), (Some(1_800_000_000), Some("v")));
        assert_eq!(caller.module_permissions, ["a", ""]);
        assert_eq!(needs.required, ["notes.item.get"]);
        assert_eq!(needs.module_permissions, [("m-1".to_owned(), vec!["b".to_owned()])]);

        arguments.unpack(&mut "2:0:0:0:0:0:0:0:0:0:0:0:").unwrap();
        assert_eq!(format!("{arguments:?}"), format!("{:?}", <(Identity, Needs)>::blank()));
    }

    #[test]
    fn input_that_is_cut_short_is_refused() {
        for (end, _) in PACKED.char_indices() {
            assert_eq!(<(Identity, Needs)>::blank().unpack(&mut &PACKED[..end]), None, "{end}");
        }
    }
}
