//! Real programs, unmodified, behind the gateway.

use std::{
    fs,
    io::{BufRead, BufReader},
    path::Path,
    process::{Command, Stdio},
};

use tempfile::TempDir;

use super::*;

/// Runs a command line in a folder that is also its home. It must succeed. Returns its output.
#[track_caller]
fn shell(folder: &Path, line: &str) -> String {
    let mut command = Command::new("sh");
    command.args(["-ec", line]).current_dir(folder).env("HOME", folder);
    finish(command.env("GIT_TERMINAL_PROMPT", "0").env("no_proxy", "*")).is(0, "")
}

struct Gitea {
    peer: Peer,
    folder: TempDir,
}

impl Gitea {
    /// It has the user `ann`, and signs in whomever `X-Oribi-User` names.
    fn start(public_url: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (home, root) = (folder.path(), folder.path().display());
        let peer = Peer::start_within(TIMEOUT, |port| {
            let settings = format!(
                "WORK_PATH = {root}
I_AM_BEING_UNSAFE_RUNNING_AS_ROOT = true
[server]
HTTP_ADDR = 127.0.0.1
HTTP_PORT = {port}
ROOT_URL = {public_url}/
DISABLE_SSH = true
OFFLINE_MODE = true
[database]
DB_TYPE = sqlite3
[security]
INSTALL_LOCK = true
REVERSE_PROXY_AUTHENTICATION_USER = X-Oribi-User
[service]
ENABLE_REVERSE_PROXY_AUTHENTICATION = true
[repository]
ENABLE_PUSH_CREATE_USER = true
[cron.update_checker]
ENABLED = false
"
            );
            fs::write(home.join("app.ini"), settings).unwrap();
            shell(home, "gitea -c $PWD/app.ini migrate");
            let user = "--username ann --password ann-s-password --email ann@example.org";
            shell(
                home,
                &format!(
                    "gitea -c $PWD/app.ini admin user create {user} --must-change-password=false"
                ),
            );
            let mut command = Command::new("gitea");
            command.args(["-c", &format!("{root}/app.ini"), "web"]).env("HOME", home);
            command
        });
        Self { peer, folder }
    }

    /// Pushes a commit with a file that git sends in chunks, and clones it again.
    fn push_and_clone(&self, public_url: &str) {
        let remote = public_url.replace("://", "://ann:ann-s-password@") + "/ann/notes.git";
        let script = format!(
            "git init --quiet --initial-branch=main work && cd work
            head --bytes=20M /dev/urandom >large && echo 'Pushed through the gateway' >README.md
            git add . && git -c user.name=Ann -c user.email=ann@example.org commit --quiet --message=First
            git push --quiet {remote} main
            git clone --quiet {remote} ../copy && cmp large ../copy/large
            ! git ls-remote {} 2>/dev/null",
            remote.replace("ann-s-password", "wrong")
        );
        shell(self.folder.path(), &script);
    }
}

#[test]
#[ignore = "needs Gitea and git, which scripts/test installs"]
fn gitea_takes_a_push_behind_the_one_command() {
    let listen = format!("127.0.0.1:{}", free_port());
    let gitea = Gitea::start(&format!("http://{listen}"));
    let gateway = Gateway::with(&["--listen", &listen, "--proxy", &gitea.peer.url()]);
    gitea.push_and_clone(&gateway.url());
    // Gitea believes this header, so a client must not be able to send it.
    let settings = gateway
        .get_without_tenant("/user/settings")
        .header("x-oribi-user", "ann")
        .send()
        .is(303, "");
    assert_eq!(settings.header("location"), Some("/user/login"));
}

#[test]
#[ignore = "needs Gitea, Keycloak and Chromium, which scripts/test installs"]
fn gitea_gets_its_user_from_a_login_at_keycloak_by_the_manuals_example() {
    let (keycloak, gateway) = (Keycloak::start(), Gateway::start());
    let public_url = format!("{}/ourlib", gateway.url());
    let gitea = Gitea::start(&public_url);
    let user = |name: &str, roles: &[&str]| {
        json!({
            "username": name, "firstName": name, "lastName": name, "email": format!("{name}@example.org"),
            "enabled": true, "credentials": [{ "type": "password", "value": PASSWORD }], "realmRoles": roles,
        })
    };
    let realm = json!({
        "realm": "ourlib",
        "enabled": true,
        // Every few seconds the session must be renewed, with a token that works once.
        "accessTokenLifespan": 3,
        "revokeRefreshToken": true,
        "roles": { "realm": [{ "name": "developer" }, { "name": "operator" }] },
        "users": [user("ann", &["developer"]), user("bob", &[])],
        "clients": [{
            "clientId": "git",
            "secret": "the client's secret",
            "redirectUris": [format!("{public_url}/oribi-sso/*")],
            "attributes": { "pkce.code.challenge.method": "S256", "post.logout.redirect.uris": "+" },
        }],
    });
    keycloak.manage("POST", "", realm).is(201, "");

    let page = fs::read_to_string(repository().join("docs/services/single-sign-on.md")).unwrap();
    let file = code_blocks(&page, "toml").replace("https://id.example.org", &keycloak.url());
    fs::write(
        gateway.path("gateway.toml"),
        file.replace("http://127.0.0.1:3000", &gitea.peer.url()),
    )
    .unwrap();
    let mut apply = command(&gateway, "apply gateway.toml");
    finish(apply.env("GIT_CLIENT_SECRET", "the client's secret")).is(0, "Changes made");

    assert_problem(
        gateway.get_without_tenant("/ourlib/api/v1/version").send(),
        401,
        "Sign in first",
    );
    gitea.push_and_clone(&public_url);
    run_python("sso_scenarios.py", &gateway, &[&public_url, PASSWORD]);
}

#[test]
#[ignore = "needs JupyterLab and Chromium, which scripts/test installs"]
fn jupyterlab_runs_code_over_its_websocket() {
    let folder = tempfile::tempdir().unwrap();
    let jupyter = Peer::start_within(TIMEOUT, |port| {
        let mut command = Command::new("jupyter-lab");
        command.args(["--allow-root", "--no-browser", "--ip=127.0.0.1", "--port", port]);
        // These keep it from asking the internet for news, updates and extensions.
        command.args(["--LabApp.news_url=None", "--LabApp.extension_manager=readonly"]);
        command.arg("--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate");
        command
            .env("JUPYTER_TOKEN", "jupyters-own")
            .env("HOME", folder.path())
            .current_dir(&folder);
        command
    });
    let gateway = Gateway::with(&["--proxy", &jupyter.url(), "--filter=oribi-log"]);
    gateway.get_without_tenant("/api/status").send().is(403, "Forbidden");
    gateway
        .get_without_tenant("/api/status")
        .header("authorization", "token jupyters-own")
        .send()
        .is(200, "kernels");
    run_python(
        "jupyter_scenario.py",
        &gateway,
        &[&format!("{}/lab?token=jupyters-own", gateway.url())],
    );
}

fn etcd(folder: &Path, scheme: &str, flags: &[String]) -> Peer {
    Peer::start(|port| {
        let [client, peer] =
            [format!("{scheme}://127.0.0.1:{port}"), format!("http://127.0.0.1:{}", free_port())];
        let mut command = Command::new("etcd");
        command.args(["--listen-client-urls", &client, "--advertise-client-urls", &client]);
        command.args(["--listen-peer-urls", &peer, "--initial-advertise-peer-urls", &peer]);
        command.arg(format!("--initial-cluster=default={peer}")).args(flags).current_dir(folder);
        command
    })
}

fn etcdctl(gateway: &Gateway, line: &str) -> Command {
    let mut command = Command::new("etcdctl");
    command.args(["--endpoints", &gateway.url(), "--command-timeout=60s", "--dial-timeout=60s"]);
    command.args(line.split(' ')).env("ETCDCTL_API", "3");
    command
}

#[test]
#[ignore = "needs etcd, which scripts/test installs"]
fn etcds_grpc_watch_streams_for_longer_than_any_timeout() {
    let folder = tempfile::tempdir().unwrap();
    let server = etcd(folder.path(), "http", &[]);
    let gateway =
        Gateway::with(&["--proxy", &server.url(), "--body-timeout=0.5", "--filter=oribi-log"]);
    let routes = json!([{ "path": "/*" }, { "path": "/etcdserverpb.KV/DeleteRange", "permissions": ["delete"] }]);
    let service = json!({ "urls": [server.url()], "protocol": "http2", "routes": routes });
    gateway.put_service("default", service).is(200, "");

    finish(&mut etcdctl(&gateway, "put colour red")).is(0, "OK");
    let watch = etcdctl(&gateway, "watch --rev=1 colour").stdout(Stdio::piped()).spawn().unwrap();
    let mut watch = scopeguard::guard(watch, |mut watch| drop((watch.kill(), watch.wait())));
    let mut lines = BufReader::new(watch.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert_eq!(lines.nth(2).unwrap(), "red");
    for colour in ["green", "blue"] {
        std::thread::sleep(std::time::Duration::from_millis(1500));
        finish(&mut etcdctl(&gateway, &format!("put colour {colour}"))).is(0, "OK");
        assert_eq!(lines.nth(2).unwrap(), colour);
    }
    // The client would have opened another stream unnoticed, but the first would be in the log.
    assert!(!fs::read_to_string(gateway.path("stdout")).unwrap().contains("Watch"));

    // An error of etcd's travels in trailers, and a refusal of the gateway's as a status.
    finish(&mut etcdctl(&gateway, "get --rev=99 colour"))
        .is(1, "required revision is a future revision");
    finish(&mut etcdctl(&gateway, "del colour")).is(1, "Unauthenticated");
}

#[test]
#[ignore = "needs etcd, which scripts/test installs"]
fn etcd_is_reached_with_private_roots_and_a_client_certificate() {
    let folder = tempfile::tempdir().unwrap();
    let [own, client, untrusted] = ["127.0.0.1", "gateway", "127.0.0.1"].map(Certificate::of);
    let flags = [
        format!("--cert-file={}", own.chain()),
        format!("--key-file={}", own.key()),
        format!("--trusted-ca-file={}", client.chain()),
        "--client-cert-auth".into(),
    ];
    let server = etcd(folder.path(), "https", &flags);
    let gateway = Gateway::with(&["--default-tenant=lib", "--workers=1"]);
    gateway.add_tenant("lib");
    let add = |name: &str, flags: &str| {
        let line =
            format!("service add {name} https://{} --tenant lib --replace {flags}", server.address);
        run(&gateway, &line).is(0, "Added");
    };
    let identity = format!("--tls-cert {} --tls-key {}", client.chain(), client.key());
    let (trusting, distrusting) =
        (format!("--tls-roots {}", own.chain()), format!("--tls-roots {}", untrusted.chain()));

    add("grpc", &format!("{trusting} {identity} --protocol http2"));
    finish(&mut etcdctl(&gateway, "put colour red")).is(0, "OK");
    for (name, flags, status) in [
        ("both", format!("{trusting} {identity}"), 200),
        // The connection that the first has opened is idle now, and must not serve this one.
        ("anonymous", trusting.clone(), 502),
        ("distrusting", format!("{distrusting} {identity}"), 502),
    ] {
        add(name, &format!("{flags} --path /{name}/* --strip-prefix /{name}"));
        gateway
            .get_without_tenant(&format!("/{name}/version"))
            .send()
            .is(status, if status == 200 { "" } else { "gave no usable answer" });
    }
}
