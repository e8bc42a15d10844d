//! Components in a real `docker-registry`, with `oras` and `cosign` as its other clients.

use std::{path::PathBuf, process::Command};

use super::{signatures::Cosign, *};

struct Registry {
    server: Peer,
    folder: tempfile::TempDir,
}

impl Registry {
    fn start() -> Self {
        Self::with(|_| json!({}), json!({}))
    }

    /// `settings` gets the registry's folder, and gives further sections of its config.
    fn with(settings: impl FnOnce(&Path) -> Value, http: Value) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let server = Peer::start(|port| {
            let config = json!({
                "version": "0.1",
                "storage": { "filesystem": { "rootdirectory": folder.path() } },
                "http": with(json!({ "addr": format!("127.0.0.1:{port}") }), http),
            });
            let file = folder.path().join("registry.yml");
            fs::write(&file, with(config, settings(folder.path())).to_string()).unwrap();
            let mut command = Command::new("docker-registry");
            command.arg("serve").arg(file);
            command
        });
        Self { server, folder }
    }

    fn host(&self) -> String {
        format!("localhost:{}", self.server.address.port())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// `$R` in the line stands for the registry. Docker's credentials are kept in its folder.
    fn run(&self, mut program: Command, line: &str) -> CommandOutput {
        program.args(line.replace("$R", &self.host()).split(' '));
        finish(program.env("DOCKER_CONFIG", self.path("docker")).current_dir(&self.folder))
    }

    fn oribi(&self, line: &str) -> CommandOutput {
        self.run(oribi(), line)
    }

    fn oras(&self, line: &str) -> CommandOutput {
        self.run(Command::new("oras"), line)
    }

    /// Returns the reference by digest.
    fn push(&self, name: &str, tag: &str) -> String {
        let line = format!("filter push {} $R/filters/{tag}", component(name).display());
        self.oribi(&line).is(0, "@sha256:").trim().into()
    }

    /// Changes the last byte of a blob in the registry's own storage.
    fn damage(&self, digest: &str) {
        let hex = digest.rsplit(':').next().unwrap();
        let file = self.path(&format!("docker/registry/v2/blobs/sha256/{}/{hex}/data", &hex[..2]));
        let mut bytes = fs::read(&file).unwrap();
        *bytes.last_mut().unwrap() ^= 1;
        fs::write(file, bytes).unwrap();
    }
}

fn is_the_probe(file: PathBuf) -> bool {
    fs::read(file).unwrap() == fs::read(component("probe")).unwrap()
}

#[test]
#[ignore = "needs docker-registry and oras, and the components that scripts/test builds"]
fn oras_reads_what_oribi_pushes_and_oribi_reads_what_oras_pushes() {
    let registry = Registry::start();
    let pinned = registry.push("probe", "probe:1");
    assert_eq!(registry.push("probe", "probe:again"), pinned);
    let manifest = registry.oras(&format!("manifest fetch {pinned}")).json();
    assert_eq!(manifest["config"]["mediaType"], "application/vnd.wasm.config.v0+json");
    assert_eq!(manifest["layers"][0]["mediaType"], "application/wasm");
    let config = registry.oras("manifest fetch-config $R/filters/probe:1").json();
    assert_eq!((&config["architecture"], &config["os"]), (&json!("wasm"), &json!("wasip2")));
    assert_eq!(config["layerDigests"], json!([manifest["layers"][0]["digest"]]));
    assert!(
        config["component"]["exports"].to_string().contains("oribi:filter/pre@1.1.0"),
        "{config}"
    );
    registry.oras("pull $R/filters/probe:1").is(0, "");
    assert!(is_the_probe(registry.path("probe.wasm")));

    registry.oras("push $R/theirs:1 probe.wasm:application/wasm").is(0, "");
    registry.oribi("filter pull oci://$R/theirs:1 --output a.wasm").is(0, "/theirs@sha256:");
    assert!(is_the_probe(registry.path("a.wasm")));
    registry.oras("push $R/theirs:text registry.yml").is(0, "");
    registry.oribi("filter pull $R/theirs:text --output b.wasm").is(1, "it is no Wasm component");
    registry.oribi("filter push registry.yml $R/theirs:2").is(1, "not a usable filter");
    registry.oribi(&format!("filter push a.wasm {pinned}")).is(2, "goes to a tag");
}

#[test]
#[ignore = "needs docker-registry, and the components that scripts/test builds"]
fn a_digest_pins_a_version_and_every_fault_is_named_and_writes_nothing() {
    let registry = Registry::start();
    let pinned = registry.push("probe", "probe:latest");
    let second = registry.push("probe-2", "probe:latest");
    registry.oribi(&format!("filter pull {pinned} --output a.wasm")).is(0, &pinned);
    registry.oribi("filter pull $R/filters/probe --output b.wasm").is(0, &second);

    let pull =
        |reference: &str| registry.oribi(&format!("filter pull {reference} --output a.wasm"));
    pull("$R/filters/probe:absent").is(5, "no such name, tag or digest");
    pull(&format!("$R/filters/probe@sha256:{}", "0".repeat(64)))
        .is(5, "no such name, tag or digest");
    pull(&format!("localhost:{}/probe:1", free_port())).is(3, "the registry is unreachable");
    pull("$R/Filters:1").is(2, "a reference is written");
    registry.damage(&hex::encode(<sha2::Sha256 as sha2::Digest>::digest(
        fs::read(component("probe-2")).unwrap(),
    )));
    pull(&second).is(1, "wrong digest");
    assert!(is_the_probe(registry.path("a.wasm")));
}

#[test]
#[ignore = "needs docker-registry, oras and htpasswd, and the components that scripts/test builds"]
fn docker_s_stored_credentials_are_used_from_its_file_and_from_a_helper() {
    let auth = |folder: &Path| {
        let users = finish(Command::new("htpasswd").args(["-Bbn", "joe", "s3cret"])).is(0, "joe:");
        fs::write(folder.join("users"), users).unwrap();
        json!({ "auth": { "htpasswd": { "realm": "test", "path": folder.join("users") } } })
    };
    let registry = Registry::with(auth, json!({}));
    let pull = "filter pull $R/filters/probe:1 --output a.wasm";
    registry.oribi(pull).is(4, "refuses access");
    registry.oras("login --username=joe --password=s3cret $R").is(0, "");
    registry.push("probe", "probe:1");
    registry.oribi(pull).is(0, "");

    let helper = registry.path("docker-credential-own");
    fs::write(registry.path("docker/config.json"), r#"{"credsStore": "own"}"#).unwrap();
    for (script, code, part) in [
        (r#"echo '{"Username": "joe", "Secret": "s3cret"}'"#, 0, "@sha256:"),
        (r#"echo '{"Username": "joe", "Secret": "wrong s3cret"}'"#, 4, "refuses access"),
        ("echo s3cret; exit 1", 4, "credential helper failed"),
    ] {
        // A shell writes it, since a file that this process has open for writing cannot be run.
        let write = r#"printf '#!/bin/sh\ncat >/dev/null\n%s\n' "$1" >"$0"; chmod +x "$0""#;
        finish(Command::new("sh").args(["-c", write]).arg(&helper).arg(script)).is(0, "");
        let mut command = oribi();
        command.env("PATH", format!("{}:/usr/bin:/bin", registry.path("").display()));
        let ran = registry.run(command, pull);
        assert!(!ran.stderr.contains("s3cret"), "{}", ran.stderr);
        ran.is(code, part);
    }
}

#[test]
#[ignore = "needs docker-registry, and the components that scripts/test builds"]
fn a_registry_with_tls_is_used_only_if_its_certificate_is_trusted() {
    let certificate = Certificate::of("localhost");
    let tls = json!({ "tls": { "certificate": certificate.chain(), "key": certificate.key() } });
    let registry = Registry::with(|_| json!({}), tls);
    let push = format!("filter push {} $R/probe:1", component("probe").display());
    registry.oribi(&push).is(3, "certificate");
    let mut trusting = oribi();
    trusting.env("SSL_CERT_FILE", certificate.chain());
    registry.run(trusting, &push).is(0, "@sha256:");
}

#[test]
fn a_password_goes_to_no_plain_url_and_a_malformed_token_is_an_error() {
    let folder = tempfile::tempdir().unwrap();
    let pull_with_realm = |realm: &'static str| {
        let registry = Backend::new(move |request| {
            let realm =
                realm.replace("PORT", request.header("host").unwrap().rsplit(':').next().unwrap());
            match request.path() {
                "/token" => respond(200, &[], r#"{"token": "a\nb"}"#),
                _ => {
                    respond(401, &[("www-authenticate", &format!("Bearer realm=\"{realm}\""))], "")
                }
            }
        });
        let line = format!("filter pull {}/filter:1 --output a.wasm", registry.address);
        finish(
            oribi().args(line.split(' ')).env("DOCKER_CONFIG", folder.path()).current_dir(&folder),
        )
    };
    // This address leads to the same server, but does not count as loopback.
    pull_with_realm("http://0.0.0.0:PORT/token").is(1, "plain HTTP");
    pull_with_realm("http://127.0.0.1:PORT/token").is(1, "its answer is malformed");
}

#[test]
#[ignore = "needs docker-registry and cosign, and the components that scripts/test builds"]
fn apply_takes_only_signed_images_and_a_fault_leaves_the_running_version() {
    let (registry, trusted, backend) = (Registry::start(), Cosign::new(), Backend::saying("fine"));
    let gateway = Gateway::with(&["--proxy", &backend.url(), &trusted.flag()]);
    let apply = |reference: &str, version: &str| {
        let filter = format!("version = '{version}'\nconfig.pre = 'version'");
        let file = format!(
            "components = ['{reference}']\n[tenants.default]\nservices = ['default']\n[tenants.default.filters.probe]\n{filter}"
        );
        fs::write(gateway.path("a.toml"), file).unwrap();
        finish(command(&gateway, "apply a.toml").env("DOCKER_CONFIG", registry.path("docker")))
    };
    let running = || {
        gateway.request("GET", "/").send().is(200, "fine");
        backend.only().header("x-result").unwrap().to_owned()
    };
    let (first, second) = (registry.push("probe", "probe:1"), registry.push("probe-2", "probe:2"));
    apply(&first, "1.0.0").is(1, "It is not signed");
    trusted.sign("sign", &[&first]);
    apply(&format!("oci://{}/filters/probe:1", registry.host()), "1.0.0")
        .is(0, "+ filter probe-1.0.0");
    apply(&first, "1.0.0").is(0, "Nothing to change");

    Cosign::new().sign("sign", &[&second]);
    // A statement about the image, even by the trusted key, is no approval of it.
    fs::write(registry.path("scan.json"), "{}").unwrap();
    trusted.sign(
        "attest",
        &[
            "--type=custom",
            &format!("--predicate={}", registry.path("scan.json").display()),
            &second,
        ],
    );
    apply(&second, "2.0.0").is(1, "bad signature");
    apply(&format!("localhost:{}/probe:2", free_port()), "2.0.0")
        .is(3, "the registry is unreachable");
    assert_eq!(running(), "1.0.0");

    trusted.sign("sign", &["--new-bundle-format=false", &second]);
    apply(&second, "2.0.0").is(0, "+ filter probe-2.0.0");
    assert_eq!(running(), "2.0.0");

    // What `pull` writes is enough for a gateway that cannot reach the registry.
    let apart = Gateway::with(&[&trusted.flag()]);
    registry
        .oribi(&format!("filter pull {first} --output {}", apart.path("filters/a.wasm").display()))
        .is(0, "");
    eventually(|| {
        (apart.request("GET", "/_/filters/probe-1.0.0").send().status == 200).then_some(())
    });
    fs::copy(component("probe-2"), apart.path("filters/a.wasm")).unwrap();
    eventually(|| {
        apart.read("/_/filters").to_string().contains("is for something else").then_some(())
    });
}
