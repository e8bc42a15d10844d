//! Password hashing, on a few threads of low priority, so that logins cannot slow the proxy.

use std::{
    io,
    num::NonZeroU32,
    sync::{Arc, mpsc},
    thread,
};

use argon2::{
    Argon2,
    password_hash::{PasswordHasher, PasswordVerifier, phc::PasswordHash},
};
use aws_lc_rs::pbkdf2;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use crate::error::{Result, failed, unprocessable};

pub const MAX_PASSWORD_BYTES: usize = 1024;
/// Each thread takes 19 MiB of memory while it hashes.
const MAX_THREADS: usize = 4;
const NICENESS: i32 = 15;
const FOLIO_ROUNDS: NonZeroU32 = NonZeroU32::new(1000).unwrap();
const FOLIO_BYTES: usize = 20;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Hash {
    /// A PHC string.
    Argon2id(String),
    /// A PBKDF2-HMAC-SHA1 hash imported from mod-login. The user's next login replaces it with
    /// Argon2id.
    Pbkdf2 { hash: [u8; FOLIO_BYTES], salt: [u8; FOLIO_BYTES] },
}

impl Hash {
    /// Reads the hexadecimal hash and salt that mod-login stored.
    pub fn imported(hash: &str, salt: &str) -> Result<Self> {
        let bytes = |text: &str| hex::decode(text).ok()?.try_into().ok();
        let malformed =
            || unprocessable("invalid.hash", "hash, salt: each must be 40 hexadecimal digits");
        let (hash, salt) = bytes(hash).zip(bytes(salt)).ok_or_else(malformed)?;
        Ok(Self::Pbkdf2 { hash, salt })
    }

    fn of(password: &str) -> Result<Self> {
        let hash = Argon2::default().hash_password(password.as_bytes()).map_err(failed)?;
        Ok(Self::Argon2id(hash.to_string()))
    }
}

/// Returns the hash to keep if the password is right. This runs Argon2 exactly once whatever is stored,
/// so that its duration tells nothing about the account.
fn check(stored: Option<Hash>, password: &str) -> Result<Option<Hash>> {
    let bytes = password.as_bytes();
    if let Some(Hash::Argon2id(text)) = &stored {
        let parsed =
            PasswordHash::new(text).map_err(|_| failed("A stored password hash is damaged"))?;
        let is_right = Argon2::default().verify_password(bytes, &parsed).is_ok();
        return Ok(stored.filter(|_| is_right));
    }
    let rehashed = Hash::of(password)?;
    let Some(Hash::Pbkdf2 { hash, salt }) = stored else { return Ok(None) };
    let verdict = pbkdf2::verify(pbkdf2::PBKDF2_HMAC_SHA1, FOLIO_ROUNDS, &salt, bytes, &hash);
    Ok(verdict.is_ok().then_some(rehashed))
}

type Job = Box<dyn FnOnce() + Send>;

pub struct Hasher {
    jobs: mpsc::Sender<Job>,
    pub threads: usize,
}

impl Hasher {
    pub fn start() -> io::Result<Self> {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let threads = (cores / 2).clamp(1, MAX_THREADS);
        let (jobs, queue) = mpsc::channel::<Job>();
        let queue = Arc::new(Mutex::new(queue));
        for _ in 0..threads {
            let queue = queue.clone();
            thread::Builder::new().name("oribi-hasher".into()).spawn(move || {
                // Only Linux gives each thread a priority of its own.
                if cfg!(target_os = "linux") {
                    let _forbidden = rustix::process::nice(NICENESS);
                }
                std::iter::from_fn(|| queue.lock().recv().ok()).for_each(|job| job());
            })?;
        }
        Ok(Self { jobs, threads })
    }

    pub async fn hash(&self, password: String) -> Result<Hash> {
        if !(1..=MAX_PASSWORD_BYTES).contains(&password.len()) || password.trim().is_empty() {
            let cause =
                format!("Password must not be empty, or longer than {MAX_PASSWORD_BYTES} bytes");
            return Err(unprocessable("invalid.password", cause));
        }
        self.run(move || Hash::of(&password)).await
    }

    /// If the password is right, returns the hash to keep for it.
    pub async fn verify(&self, stored: Option<Hash>, password: String) -> Result<Option<Hash>> {
        self.run(move || check(stored, &password)).await
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (sender, result) = oneshot::channel();
        self.jobs.send(Box::new(move || drop(sender.send(work())))).map_err(failed)?;
        result.await.map_err(failed)?
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_imported_hash_is_replaced_only_by_the_right_password() {
        let imported =
            Hash::imported("10ed2642c64fe249fd6d62b160b87e75ec9947da", &"01".repeat(20)).unwrap();
        assert!(check(Some(imported.clone()), "wrong").unwrap().is_none());
        let replaced = check(Some(imported), "secret").unwrap();
        assert!(matches!(replaced, Some(Hash::Argon2id(_))));
        assert!(check(replaced.clone(), "secret").unwrap() == replaced);
        assert!(check(replaced, "wrong").unwrap().is_none());
    }

    #[test]
    fn no_password_is_right_without_a_stored_hash() {
        assert!(check(None, "secret").unwrap().is_none());
    }
}
