//! The commands on the manual's pages about Eureka, with stand-ins in place of the servers that they name.

use std::process::Command;

use super::*;
use crate::support::commands::finish;

fn shell(
    page: &str,
    platform: &Platform,
    realms: &Realms,
    adapt: impl FnOnce(String) -> String,
) -> Command {
    let mut script = code_blocks(&std::fs::read_to_string(repository().join(page)).unwrap(), "sh");
    let (managers, vault) =
        (platform.managers.server.url(), Backend::new(|_| respond(404, &[], "")).url());
    for (shown, real) in [
        ("http://mgr-applications:8081", &managers),
        ("http://mgr-tenants:8081", &managers),
        ("http://mgr-tenant-entitlements:8081", &managers),
        ("https://keycloak.example.org", &realms.server.url()),
        ("http://vault:8200", &vault),
        ("http://{name}:8081", &format!("{}/{{id}}", platform.modules.url())),
        ("mod-notes-7.0.0 http://mod-notes:8081", &format!("{NOTES} {}", platform.modules.url())),
    ] {
        script = script.replace(shown, real);
    }
    let mut shell = Command::new("bash");
    with_toolchain(shell.args(["-euo", "pipefail", "-c", &adapt(script)]), "manual");
    shell
        .envs(secret_variables().map(|name| (name, PASSWORD)))
        .env("XDG_CONFIG_HOME", platform.gateway.path("config"));
    shell.envs([
        ("ORIBI_URL", platform.gateway.url()),
        ("APPLICATIONS", managers),
        ("TOKEN", "the-operators".into()),
    ]);
    shell.current_dir(platform.gateway.path(""));
    shell
}

#[test]
#[ignore = "needs bash, and the variables that scripts/test sets"]
fn the_manuals_command_starts_a_gateway_for_eureka() {
    let (mut platform, realms) = Platform::start(&[]);
    platform.gateway.stop();
    let private_host = private_listeners()[0].replace("--module-listen=", "").replace(":9200", "");
    let gateway = Peer::start(|port| {
        shell("docs/folio/eureka.md", &platform, &realms, |script| {
            let on_loopback = script
                .replace("0.0.0.0:8000", &format!("127.0.0.1:{port}"))
                .replace("0.0.0.0", &private_host);
            on_loopback.replace("oribi serve", "exec oribi serve --data data")
        })
    });
    request_to(&gateway.url(), "GET", "/notes/1")
        .tenant("diku")
        .token(&realms.token("diku", "ann"))
        .send()
        .is(200, NOTES);
    assert!(platform.received().header("x-okapi-url").unwrap().starts_with("http://oribi:92"));
}

#[test]
#[ignore = "needs bash, curl and jq, and the variables that scripts/test sets"]
fn the_manuals_steps_check_an_installation_and_change_its_discovery() {
    let (platform, realms) = Platform::start(&[]);
    platform.managers.records().discovery.insert(NOTES.into(), "http://127.0.0.1:9".into());
    finish(&mut shell("docs/folio/eureka-move.md", &platform, &realms, |script| script))
        .is(0, "Problems: 0.");
    let writes =
        Vec::from_iter(platform.managers.server.take().into_iter().filter(|it| it.method != "GET"));
    let [write] = &writes[..] else { panic!("{writes:?}") };
    assert_eq!((&*write.method, write.path()), ("PUT", "/modules/mod-notes-1.0.0/discovery"));
    assert_eq!(
        write.json(),
        json!({ "id": NOTES, "location": platform.gateway.address_of(NOTES, "location") })
    );
}
