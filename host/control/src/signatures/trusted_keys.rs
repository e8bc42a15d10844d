//! Decides whether one of the keys of `--trusted-keys` has signed a component.

use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1, ParsedPublicKey, RSA_PKCS1_2048_8192_SHA256};
use base64::{Engine, engine::general_purpose::STANDARD};
use oribi_sandbox::digest;
use rustls::pki_types::{SubjectPublicKeyInfoDer, pem::PemObject};
use serde_json::Value;

use super::{Signature, Signatures};

/// The type of the statement that `cosign sign` signs in its older format.
const SIMPLE_SIGNING_TYPE: &str = "cosign container image signature";
/// The type of the envelope that `cosign sign` signs in its newer format.
const IN_TOTO_TYPE: &str = "application/vnd.in-toto+json";

/// The keys of `--trusted-keys`. With no keys, every component is trusted.
#[derive(Default)]
pub struct TrustedKeys(Vec<ParsedPublicKey>);

#[derive(Debug, thiserror::Error)]
pub enum BadKey {
    #[error(
        "it holds no public key in PEM, such as `cosign generate-key-pair` writes to cosign.pub"
    )]
    NoKey,
    #[error("it holds a key that is neither ECDSA P-256 nor RSA")]
    Unsupported,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Untrusted {
    #[error(
        "It is not signed, and the gateway has --trusted-keys. Sign it with `cosign`, and keep the signature beside it as NAME.wasm.sig."
    )]
    Unsigned,
    #[error(
        "It has a bad signature: no key of --trusted-keys has signed it, or it has changed since it was signed."
    )]
    BadSignature,
    #[error("It has a signature by a trusted key, but that signature is for something else.")]
    OtherSubject,
}

impl TrustedKeys {
    /// Adds every public key in a PEM file.
    pub fn add(&mut self, pem: &[u8]) -> Result<(), BadKey> {
        let keys = SubjectPublicKeyInfoDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>();
        for key in keys.ok().filter(|keys| !keys.is_empty()).ok_or(BadKey::NoKey)? {
            let parsed = ParsedPublicKey::new(&ECDSA_P256_SHA256_ASN1, &key)
                .or_else(|_| ParsedPublicKey::new(&RSA_PKCS1_2048_8192_SHA256, &key));
            self.0.push(parsed.map_err(|_| BadKey::Unsupported)?);
        }
        Ok(())
    }

    pub fn check(&self, component: &[u8], given: Option<&Signatures>) -> Result<(), Untrusted> {
        if self.0.is_empty() {
            return Ok(());
        }
        let given = given.filter(|it| !it.signatures.is_empty()).ok_or(Untrusted::Unsigned)?;
        let subjects = acceptable_subjects(component, &given.image_manifests);
        let mut cause = Untrusted::BadSignature;
        for Signature { signature, payload, payload_type } in &given.signatures {
            let is_for_it = match payload.as_ref().map(|payload| STANDARD.decode(payload)) {
                None => self.has_signed(component, signature).then_some(true),
                Some(Ok(statement)) => self
                    .subject_of(&statement, payload_type.as_deref(), signature)
                    .map(|subject| subjects.contains(&subject)),
                Some(Err(_)) => None,
            };
            match is_for_it {
                Some(true) => return Ok(()),
                Some(false) => cause = Untrusted::OtherSubject,
                None => {}
            }
        }
        Err(cause)
    }

    fn has_signed(&self, message: &[u8], signature: &str) -> bool {
        let signature = STANDARD.decode(signature).unwrap_or_default();
        self.0.iter().any(|key| key.verify_sig(message, &signature).is_ok())
    }

    /// The digest that a statement approves, if a trusted key has signed the statement. It is empty
    /// for another kind of statement: a signed list of vulnerabilities, say, approves nothing.
    fn subject_of(&self, statement: &[u8], kind: Option<&str>, signature: &str) -> Option<String> {
        // DSSE signs the type and the length of a statement along with it.
        let prefix = kind.map(|kind| format!("DSSEv1 {} {kind} {} ", kind.len(), statement.len()));
        if !self.has_signed(&[prefix.unwrap_or_default().as_bytes(), statement].concat(), signature)
        {
            return None;
        }
        let statement: Value = serde_json::from_slice(statement).unwrap_or_default();
        let text = |pointer| statement.pointer(pointer).and_then(Value::as_str).unwrap_or_default();
        Some(match kind {
            None if text("/critical/type") == SIMPLE_SIGNING_TYPE => {
                text("/critical/image/docker-manifest-digest").into()
            }
            Some(IN_TOTO_TYPE) if text("/predicateType") == Signature::PREDICATE => {
                format!("sha256:{}", text("/subject/0/digest/sha256"))
            }
            _ => String::new(),
        })
    }
}

/// The digests that a signed statement may name to approve the component: its own, and those of the
/// manifests that have it as a layer.
fn acceptable_subjects(component: &[u8], image_manifests: &[String]) -> Vec<String> {
    let own = digest(component);
    let has_it = |manifest: &&String| {
        let manifest: Value = serde_json::from_str(manifest).unwrap_or_default();
        manifest["layers"].as_array().into_iter().flatten().any(|layer| layer["digest"] == own)
    };
    let of_manifests = image_manifests.iter().filter(has_it).map(|it| digest(it.as_bytes()));
    of_manifests.chain([own.clone()]).collect()
}

#[cfg(test)]
mod tests {
    use aws_lc_rs::{
        encoding::AsDer,
        rand::SystemRandom,
        signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair, KeyPair},
    };
    use serde_json::json;

    use super::*;

    const COMPONENT: &[u8] = b"the component";

    struct Signer(EcdsaKeyPair);

    impl Signer {
        fn new() -> Self {
            Self(EcdsaKeyPair::generate(&ECDSA_P256_SHA256_ASN1_SIGNING).unwrap())
        }

        fn trusted(&self) -> TrustedKeys {
            let key = STANDARD.encode(self.0.public_key().as_der().unwrap().as_ref());
            let pem = format!("-----BEGIN PUBLIC KEY-----\n{key}\n-----END PUBLIC KEY-----\n");
            let mut keys = TrustedKeys::default();
            keys.add(pem.as_bytes()).unwrap();
            keys
        }

        fn sign(&self, message: &[u8]) -> String {
            STANDARD.encode(self.0.sign(&SystemRandom::new(), message).unwrap())
        }

        /// Signs a manifest of [`COMPONENT`] with a statement of this type.
        fn state(&self, predicate: &str) -> Signatures {
            let manifest = json!({ "layers": [{ "digest": digest(COMPONENT) }] }).to_string();
            let subject = json!({ "digest": { "sha256": digest(manifest.as_bytes())[7..] } });
            let statement = json!({ "predicateType": predicate, "subject": [subject] }).to_string();
            let message = format!("DSSEv1 28 {IN_TOTO_TYPE} {} {statement}", statement.len());
            let signature = Signature {
                signature: self.sign(message.as_bytes()),
                payload: Some(STANDARD.encode(statement)),
                payload_type: Some(IN_TOTO_TYPE.into()),
            };
            Signatures { image_manifests: vec![manifest], signatures: vec![signature] }
        }
    }

    #[test]
    fn a_signature_of_the_file_counts_for_those_bytes_and_that_key_only() {
        let signer = Signer::new();
        let signed = Signatures::parse(signer.sign(COMPONENT).as_bytes()).unwrap();
        assert_eq!(signer.trusted().check(COMPONENT, Some(&signed)), Ok(()));
        assert_eq!(signer.trusted().check(b"other", Some(&signed)), Err(Untrusted::BadSignature));
        assert_eq!(signer.trusted().check(COMPONENT, None), Err(Untrusted::Unsigned));
        let other_keys = Signer::new().trusted();
        assert_eq!(other_keys.check(COMPONENT, Some(&signed)), Err(Untrusted::BadSignature));
    }

    #[test]
    fn a_statement_counts_only_if_it_approves_a_manifest_that_names_the_component() {
        let signer = Signer::new();
        let (keys, signed) = (signer.trusted(), signer.state(Signature::PREDICATE));
        assert_eq!(keys.check(COMPONENT, Some(&signed)), Ok(()));
        assert_eq!(keys.check(b"other", Some(&signed)), Err(Untrusted::OtherSubject));

        let forged = json!({ "layers": [{ "digest": digest(b"other") }] }).to_string();
        let forged = Signatures { image_manifests: vec![forged], ..signed };
        assert_eq!(keys.check(b"other", Some(&forged)), Err(Untrusted::OtherSubject));

        let scan = signer.state("https://cosign.sigstore.dev/attestation/vuln/v1");
        assert_eq!(keys.check(COMPONENT, Some(&scan)), Err(Untrusted::OtherSubject));
    }
}
