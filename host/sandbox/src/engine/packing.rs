//! Writes a hook's arguments as the one string that `wit/packed.wit` describes.

use crate::{Identity, Needs, Summary};

/// The arguments of a usual call fit in this.
const USUAL_BYTES: usize = 512;

struct Packer(String);

impl Packer {
    #[inline]
    fn number(&mut self, number: u64) {
        let digit = |digit: u64| char::from(b'0' + digit as u8);
        // Most numbers are the lengths of short strings.
        match number {
            0..10 => self.0.push(digit(number)),
            10..100 => {
                self.0.push(digit(number / 10));
                self.0.push(digit(number % 10));
            }
            _ => self.0.push_str(itoa::Buffer::new().format(number)),
        }
        self.0.push(':');
    }

    fn text(&mut self, text: &str) {
        self.number(text.len() as u64);
        self.0.push_str(text);
    }

    /// An option is a list of at most one item.
    fn list<T>(&mut self, items: &[T], pack: impl Fn(&mut Self, &T)) {
        self.number(items.len() as u64);
        items.iter().for_each(|item| pack(self, item));
    }

    fn texts(&mut self, texts: &[String]) {
        self.list(texts, |packer, text| packer.text(text));
    }
}

pub(super) fn for_authorize(caller: &Identity, needs: &Needs) -> String {
    let mut packer = Packer(String::with_capacity(USUAL_BYTES));
    packer.number(caller.kind as u64);
    packer.text(&caller.subject);
    packer.texts(caller.user_id.as_slice());
    packer.text(&caller.tenant);
    packer.texts(&caller.permissions);
    packer.texts(&caller.module_permissions);
    packer.list(caller.expires.as_slice(), |packer, expires| packer.number(*expires));
    packer.list(&caller.attributes, |packer, (name, value)| {
        packer.text(name);
        packer.text(value);
    });

    packer.texts(&needs.required);
    packer.texts(&needs.desired);
    packer.list(&needs.module_permissions, |packer, (module, names)| {
        packer.text(module);
        packer.texts(names);
    });
    packer.texts(&needs.extra);
    packer.0
}

pub(super) fn for_log(summary: &Summary) -> String {
    let mut packer = Packer(String::with_capacity(USUAL_BYTES));
    packer.number(summary.time_ms);
    packer.text(&summary.request_id);
    packer.text(&summary.tenant);
    packer.texts(summary.user.as_slice());
    packer.text(&summary.method);
    packer.text(&summary.path);
    packer.texts(summary.module.as_slice());
    packer.number(summary.status.into());
    packer.number(summary.bytes);
    packer.number(summary.duration_us);
    packer.number(summary.aborted.into());
    packer.0
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::CallerKind;

    /// The SDK's test unpacks the same text.
    #[test]
    fn arguments_are_packed_as_the_wit_says() {
        let caller = Identity {
            user_id: Some("1:".into()),
            module_permissions: vec!["a".into(), String::new()],
            expires: Some(1_800_000_000),
            attributes: vec![("k".into(), "v".into())],
            ..Identity::new(CallerKind::External, "Åse", "lib")
        };
        let needs = Needs {
            required: vec!["notes.item.get".into()],
            module_permissions: vec![("m-1".into(), vec!["b".into()])],
            ..Needs::default()
        };
        assert_eq!(
            for_authorize(&caller, &needs),
            "1:4:Åse1:2:1:3:lib0:2:1:a0:1:1800000000:1:1:k1:v1:14:notes.item.get0:1:3:m-11:1:b0:"
        );
    }
}
