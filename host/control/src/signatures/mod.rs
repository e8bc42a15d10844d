//! The signatures that come with a component, in the forms that `cosign` makes them.

mod trusted_keys;

use std::path::{Path, PathBuf};

use base64::{Engine, engine::general_purpose::STANDARD};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_with::skip_serializing_none;

pub use self::trusted_keys::{BadKey, TrustedKeys, Untrusted};

/// Everything that is needed to check who has signed a component, without asking a registry.
#[skip_serializing_none]
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Signatures {
    /// The exact text of the OCI image manifests that name the component. A signature that was made in a
    /// registry signs such a manifest.
    #[serde(default)]
    pub image_manifests: Vec<String>,
    pub signatures: Vec<Signature>,
}

#[skip_serializing_none]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Signature {
    /// The signature, in base64.
    pub signature: String,
    /// The statement that was signed, in base64. With none, the component itself was signed.
    pub payload: Option<String>,
    /// The statement's type, if it came in a DSSE envelope.
    pub payload_type: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum BadSignatures {
    #[error("the signatures are larger than the limit of {} bytes", Signatures::MAX_BYTES)]
    TooLarge,
    #[error("there are more signatures than the limit of {}", Signatures::MAX_COUNT)]
    TooMany,
    #[error(
        "the signatures are neither what `cosign sign-blob` writes nor what `oribi filter pull` writes"
    )]
    UnknownForm,
}

impl Signatures {
    pub const MAX_COUNT: usize = 16;
    pub const MAX_BYTES: usize = 32 << 10;

    /// Where the signatures of a component's file are kept: `hello.wasm.sig` for `hello.wasm`.
    pub fn file_beside(component: &Path) -> PathBuf {
        component.with_added_extension("sig")
    }

    /// Reads this type's own JSON, a bundle of `cosign`, or one signature in base64.
    pub fn parse(bytes: &[u8]) -> Result<Self, BadSignatures> {
        if bytes.len() > Self::MAX_BYTES {
            return Err(BadSignatures::TooLarge);
        }
        let one = |signature| Self { image_manifests: Vec::new(), signatures: vec![signature] };
        let all = match serde_json::from_slice::<Value>(bytes) {
            Ok(own) if own["signatures"].is_array() => serde_json::from_value(own).ok(),
            Ok(bundle) => Signature::from_bundle(&bundle).map(one),
            Err(_) => str::from_utf8(bytes).ok().and_then(Signature::of_the_file).map(one),
        };
        all.ok_or(BadSignatures::UnknownForm)?.within_limits()
    }

    pub fn within_limits(self) -> Result<Self, BadSignatures> {
        match serde_json::to_string_pretty(&self).unwrap_or_default().len() {
            _ if self.signatures.len() > Self::MAX_COUNT => Err(BadSignatures::TooMany),
            Self::MAX_BYTES.. => Err(BadSignatures::TooLarge),
            _ => Ok(self),
        }
    }

    /// Returns the union of both sets. No signature is ever dropped, since some node may trust only that
    /// one.
    pub fn with(mut self, others: &Self) -> Result<Self, BadSignatures> {
        fn add_new<T: Clone + PartialEq>(own: &mut Vec<T>, others: &[T]) {
            own.extend(Vec::from_iter(others.iter().filter(|it| !own.contains(it)).cloned()));
        }
        add_new(&mut self.image_manifests, &others.image_manifests);
        add_new(&mut self.signatures, &others.signatures);
        self.within_limits()
    }

    /// Whether `stored` has all that `given` has.
    pub fn are_among(given: Option<&Self>, stored: Option<&Self>) -> bool {
        given.is_none_or(|given| {
            stored.is_some_and(|it| it.clone().with(given).is_ok_and(|all| all == *it))
        })
    }
}

impl Signature {
    /// The type of the statement with which `cosign sign` approves an image.
    pub const PREDICATE: &str = "https://sigstore.dev/cosign/sign/v1";

    fn of_the_file(base64: &str) -> Option<Self> {
        let signature = base64.trim();
        let is_base64 = STANDARD.decode(signature).is_ok_and(|bytes| !bytes.is_empty());
        is_base64.then(|| Self { signature: signature.into(), payload: None, payload_type: None })
    }

    /// Takes the signature from a Sigstore bundle, or from the older bundle of `cosign sign-blob`.
    pub fn from_bundle(bundle: &Value) -> Option<Self> {
        let text = |pointer| bundle.pointer(pointer).and_then(Value::as_str);
        match text("/messageSignature/signature").or(text("/base64Signature")) {
            Some(signature) => Self::of_the_file(signature),
            None => Some(Self {
                signature: text("/dsseEnvelope/signatures/0/sig")?.into(),
                payload: Some(text("/dsseEnvelope/payload")?.into()),
                payload_type: Some(text("/dsseEnvelope/payloadType")?.into()),
            }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Signatures {
        Signatures::parse(text.as_bytes()).unwrap()
    }

    #[test]
    fn both_of_cosigns_bundles_give_the_same_as_a_bare_signature() {
        assert_eq!(parse(r#"{"base64Signature":"AAAA"}"#), parse("AAAA\n"));
        assert_eq!(parse(r#"{"messageSignature":{"signature":"AAAA"}}"#), parse("AAAA\n"));
    }

    #[test]
    fn other_text_is_refused_as_an_unknown_form() {
        for text in ["", "{}", "not base64"] {
            let outcome = Signatures::parse(text.as_bytes());
            assert!(matches!(outcome, Err(BadSignatures::UnknownForm)), "{text}");
        }
    }

    #[test]
    fn a_union_has_each_signature_once() {
        let both = parse("AAAA").with(&parse("BBBB")).unwrap().with(&parse("AAAA")).unwrap();
        assert_eq!(
            Vec::from_iter(both.signatures.iter().map(|it| &it.signature)),
            ["AAAA", "BBBB"]
        );
    }

    #[test]
    fn a_union_over_the_limit_is_refused_and_not_cut_short() {
        let mut many =
            (0..=Signatures::MAX_COUNT).map(|it| parse(&STANDARD.encode(format!("s{it}"))));
        let outcome = many.try_fold(Signatures::default(), |all, next| all.with(&next));
        assert!(matches!(outcome, Err(BadSignatures::TooMany)));
    }
}
