//! `--trusted-keys`, with signatures that the real `cosign` has made of a component's file.

use std::{path::PathBuf, process::Command};

use super::*;

/// A key pair of `cosign`, in a folder of its own.
pub struct Cosign(tempfile::TempDir);

impl Cosign {
    pub fn new() -> Self {
        let cosign = Self(tempfile::tempdir().unwrap());
        finish(cosign.command().arg("generate-key-pair")).is(0, "cosign.pub");
        cosign
    }

    fn command(&self) -> Command {
        let mut command = Command::new("cosign");
        command.env("COSIGN_PASSWORD", "").env("HOME", self.0.path()).current_dir(&self.0);
        command
    }

    /// Signs with the key alone. These flags keep it from contacting Sigstore's services.
    pub fn sign(&self, subcommand: &str, arguments: &[&str]) {
        let offline =
            ["--key=cosign.key", "--yes", "--use-signing-config=false", "--tlog-upload=false"];
        finish(self.command().arg(subcommand).args(offline).args(arguments)).is(0, "");
    }

    fn sign_file(&self, file: &Path) {
        let file = file.to_str().unwrap();
        self.sign("sign-blob", &[&format!("--bundle={file}.sig"), file]);
    }

    pub fn flag(&self) -> String {
        format!("--trusted-keys={}/cosign.pub", self.0.path().display())
    }
}

fn copy_to(gateway: &Gateway, name: &str, place: &str) -> PathBuf {
    fs::copy(component(name), gateway.path(place)).unwrap();
    gateway.path(place)
}

#[test]
#[ignore = "needs cosign, and the components that scripts/test builds"]
fn an_upload_needs_a_trusted_signature_of_its_very_bytes() {
    let (trusted, untrusted, backend) = (Cosign::new(), Cosign::new(), Backend::saying("fine"));
    let gateway = Gateway::with(&["--dev", "--proxy", &backend.url(), &trusted.flag()]);
    let file = copy_to(&gateway, "probe", "a.wasm");
    run(&gateway, "filter upload a.wasm").is(1, "It is not signed");
    untrusted.sign_file(&file);
    run(&gateway, "filter upload a.wasm").is(1, "bad signature");
    fs::write(gateway.path("a.wasm.sig"), "{}").unwrap();
    run(&gateway, "filter upload a.wasm").is(1, "a.wasm.sig: the signatures are neither");

    let (path, signature) = (file.to_str().unwrap(), format!("{}.sig", file.display()));
    for form in ["--output-signature", "--bundle"] {
        trusted.sign("sign-blob", &["--new-bundle-format=false", form, &signature, path]);
        run(&gateway, "filter upload a.wasm").is(0, "probe-1.0.0");
    }
    trusted.sign_file(&file);
    run(&gateway, "filter upload a.wasm").is(0, "probe-1.0.0");
    gateway.enable_filter("default", "probe", json!({ "config": { "pre": "answer 202" } }));
    // The bundled filters are part of the binary, and need no signature.
    gateway.enable_filter("default", "oribi-log", json!({}));

    fs::write(&file, [fs::read(&file).unwrap(), vec![0, 2, 1, b'a']].concat()).unwrap();
    run(&gateway, "filter upload a.wasm").is(1, "bad signature");
    gateway.request("GET", "/").send().is(202, "answered");
}

#[test]
#[ignore = "needs cosign, and the components that scripts/test builds"]
fn the_filters_folder_and_the_filter_flag_need_one_too() {
    let (cosign, url) = (Cosign::new(), Backend::saying("fine").url());
    let mut gateway = Gateway::with(&[&cosign.flag()]);
    let file = copy_to(&gateway, "probe", "filters/a.wasm");
    eventually(|| {
        gateway.read("/_/filters").to_string().contains("It is not signed").then_some(())
    });
    cosign.sign_file(&file);
    eventually(|| {
        (gateway.request("GET", "/_/filters/probe-1.0.0").send().status == 200).then_some(())
    });

    let file = copy_to(&gateway, "probe-2", "b.wasm");
    gateway.stop();
    let flags = ["--proxy", &url, "--filter=b.wasm", &cosign.flag()];
    finish(command(&gateway, "serve --data=data --listen=127.0.0.1:0").args(flags))
        .is(1, "b.wasm: It is not signed");
    cosign.sign_file(&file);
    gateway.restart_with(&flags);
    assert!(gateway.enabled("default").contains(&"probe-2.0.0".into()));
}

#[test]
#[ignore = "needs cosign, and the components that scripts/test builds"]
fn what_the_store_holds_is_checked_at_each_start_and_travels_with_an_export() {
    let (cosign, backend) = (Cosign::new(), Backend::saying("fine"));
    let mut gateway = proxy_with(&backend, "probe", json!({}));
    let flags = ["--proxy", &backend.url(), &cosign.flag()];
    gateway.restart_with(&flags);
    gateway.request("GET", "/").send().is(503, "It is not signed");

    cosign.sign_file(&copy_to(&gateway, "probe", "a.wasm"));
    fs::write(gateway.path("a.toml"), "components = ['a.wasm']").unwrap();
    run(&gateway, "apply a.toml").is(0, "~ filter probe-1.0.0: signatures");
    run(&gateway, "apply a.toml").is(0, "Nothing to change");
    gateway.request("GET", "/").send().is(200, "fine");
    gateway.restart_with(&flags);
    gateway.request("GET", "/").send().is(200, "fine");

    // A node that checks nothing adds to the signatures, and takes none away.
    gateway.restart_with(&[]);
    Cosign::new().sign_file(&gateway.path("a.wasm"));
    run(&gateway, "filter upload a.wasm").is(0, "probe-1.0.0");
    gateway.restart_with(&flags);
    gateway.request("GET", "/").send().is(200, "fine");

    let other = Gateway::with(&["--default-tenant=default", &cosign.flag()]);
    fs::write(other.path("all.toml"), run(&gateway, "export").is(0, "signatures")).unwrap();
    run(&other, "apply all.toml").is(0, "+ filter probe-1.0.0");
    other.request("GET", "/").send().is(200, "fine");

    gateway.restart_with(&["--proxy", &backend.url(), &Cosign::new().flag()]);
    gateway.request("GET", "/").send().is(503, "bad signature");
}

#[test]
fn a_gateway_does_not_start_with_keys_that_it_cannot_read() {
    let (folder, private) = (tempfile::tempdir().unwrap(), Certificate::of("a"));
    for (file, cause) in [
        ("", "--trusted-keys \"\""),
        ("absent.pub", "absent.pub"),
        (&*private.key(), "no public key"),
    ] {
        let flags = ["serve", "--listen=127.0.0.1:0", &format!("--trusted-keys={file}")];
        finish(oribi().args(flags).current_dir(&folder)).is(2, cause);
    }
}
