//! What each release has stored must work in every later one. Never edit the files of a release.
//!
//! A release's folder has its store for each engine, and what the admin API answered then. To add one,
//! copy the newest module here, make it fill a store with what is new too, and run its test that writes
//! a store with the variable `ORIBI_TEST_RECORD` set.

mod v0_1_0;
mod v0_2_0;

use std::{fs, io::Read, path::PathBuf};

use crate::support::*;

const ADMIN_TOKEN: &str = "the-token-of-the-operator";
/// The key is the one in the store.
const VARIABLES: &[(&str, Option<&str>)] =
    &[("ORIBI_SIGNING_KEY", None), ("ORIBI_ADMIN_TOKEN", Some(ADMIN_TOKEN))];

/// A release, by its version.
struct Release(&'static str);

impl Release {
    fn file(&self, name: &str) -> PathBuf {
        repository().join("tests/released").join(self.0).join(name)
    }

    fn unpacked(&self, name: &str) -> Vec<u8> {
        let (mut bytes, file) = (Vec::new(), fs::File::open(self.file(name)).unwrap());
        flate2::read::GzDecoder::new(file).read_to_end(&mut bytes).unwrap();
        bytes
    }

    fn answers(&self) -> Value {
        serde_json::from_slice(&fs::read(self.file("answers.json")).unwrap()).unwrap()
    }

    fn restart_on_sqlite(&self, gateway: &mut Gateway) {
        gateway.crash_and(|folder| {
            for stale in ["data/oribi.db-wal", "data/oribi.db-shm"] {
                fs::remove_file(folder.join(stale)).unwrap();
            }
            fs::write(folder.join("data/oribi.db"), self.unpacked("oribi.db.gz")).unwrap();
        });
    }

    fn postgres(&self) -> Postgres {
        let (postgres, dump) = (Postgres::start(), tempfile::NamedTempFile::new().unwrap());
        fs::write(&dump, self.unpacked("postgres.sql.gz")).unwrap();
        postgres.query(&format!("\\i {}", dump.path().display()));
        postgres
    }
}

fn assert_answers(gateway: &Gateway, answers: &Value) {
    for (target, then) in answers["admin"].as_object().unwrap() {
        assert_kept(
            then,
            &gateway.request("GET", target).token(ADMIN_TOKEN).send().is(200, "").json(),
            target,
        );
    }
}

/// Later releases may add fields, and the bundled modules follow the binary.
#[track_caller]
fn assert_kept(then: &Value, now: &Value, place: &str) {
    match (then, now) {
        (Value::Object(fields), _) => {
            fields
                .iter()
                .for_each(|(name, then)| assert_kept(then, &now[name], &format!("{place} {name}")));
        }
        (Value::Array(then), Value::Array(now)) if then.len() == now.len() => {
            then.iter().zip(now).for_each(|(then, now)| assert_kept(then, now, place));
        }
        _ => assert_eq!(then, now, "{place}"),
    }
}
