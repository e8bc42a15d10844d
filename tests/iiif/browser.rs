//! Chromium, with a real image server, a real OpenID provider and real viewers.

use std::{fs, process::Command};

use super::*;

/// A gateway in front of PyPI's `iiif`, which has one image. The page is on another origin.
struct Setup {
    gateway: Gateway,
    page: Backend,
    images: Peer,
}

impl Setup {
    fn with(html: &'static str, script: Vec<u8>) -> Self {
        let gateway = Gateway::start();
        let draw = "from PIL import Image; Image.radial_gradient('L').convert('RGB').save('filters/secret.png')";
        assert!(
            Command::new("python3")
                .args(["-c", draw])
                .current_dir(gateway.path(""))
                .status()
                .unwrap()
                .success()
        );
        let images = Peer::start(|port| {
            let mut command = Command::new("iiif_testserver.py");
            command.args([
                "--host",
                "127.0.0.1",
                "--port",
                port,
                "--image-dir",
                "filters",
                "--api-versions",
                "2.1,3.0",
            ]);
            command.current_dir(gateway.path(""));
            command
        });
        gateway.admin("POST", "/_/proxy/modules", image_module()).is(201, "");
        let instance = json!({ "srvcId": "images-1.0.0", "instId": "images", "url": images.url() });
        gateway.admin("POST", "/_/discovery/modules", instance).is(201, "");
        gateway.add_tenant("museum");
        gateway.install("museum", "", &["images"]).is(200, "");
        let config = json!({ "spaces": { "1": "/3.0_pil", "2": "/2.1_pil" } });
        gateway.enable_filter("museum", "oribi-iiif", json!({ "config": config }));
        add_catalog(&gateway, "museum");
        let script = String::from_utf8(script).unwrap();
        let page = Backend::new(move |request| match request.path() {
            "/script" => {
                respond(200, &[("content-type", "text/javascript; charset=utf-8")], &script)
            }
            _ => respond(200, &[("content-type", "text/html")], html),
        });
        Self { gateway, page, images }
    }

    fn with_react_client() -> Self {
        let mut esbuild = Command::new(repository().join("node_modules/.bin/esbuild"));
        let bundle = esbuild
            .arg(repository().join("tests/clients/iiif_client.js"))
            .args(["--bundle", "--format=esm"])
            .output()
            .unwrap();
        assert!(bundle.status.success(), "{}", String::from_utf8_lossy(&bundle.stderr));
        Self::with("<div id=root></div><script type=module src=/script></script>", bundle.stdout)
    }

    fn run_scenario(&self, scenario: &str) {
        run_python(
            "iiif_scenarios.py",
            &self.gateway,
            &[scenario, &self.page.url(), &self.gateway.url()],
        );
    }
}

#[test]
#[ignore = "needs Chromium and the IIIF peers, which scripts/test installs"]
fn a_real_client_logs_in_by_clickthrough() {
    Setup::with_react_client().run_scenario("clickthrough");
}

#[test]
#[ignore = "needs Chromium and the IIIF peers, which scripts/test installs"]
fn a_real_client_logs_in_at_a_real_provider() {
    let setup = Setup::with_react_client();
    let gateway = &setup.gateway;
    let provider =
        Peer::openid_provider(&format!("{}/auth/v2/museum/terms/oauth2/callback", gateway.url()));
    gateway.enable_filter(
        "museum",
        "oribi-iiif",
        json!({ "grants": [format!("http:{}", provider.url())] }),
    );
    let method = json!({
        "kind": "oidc",
        "issuer": provider.url(),
        "clientId": "viewer",
        "clientSecret": "a secret/with+signs",
        "scopes": ["groups"],
        "claimType": "groups",
        "mapping": { "curator": ["reader"] },
    });
    manage(
        gateway,
        "museum",
        "PUT",
        "providers/click",
        json!({ "id": "click", "default": method }),
    )
    .is(200, "");
    setup.run_scenario("oidc");
}

#[test]
#[ignore = "needs Chromium and the IIIF peers, which scripts/test installs"]
fn mirador_logs_in_by_auth_1() {
    let mirador = fs::read(repository().join("node_modules/mirador/dist/mirador.min.js")).unwrap();
    let setup = Setup::with("<div id=viewer></div><script src=/script></script>", mirador);
    manage(&setup.gateway, "museum", "PUT", "settings", json!({ "legacyInfoStatus": true }))
        .is(200, "");
    setup.run_scenario("mirador");
}

#[test]
#[ignore = "needs Chromium, which scripts/test installs"]
fn the_demos_page_goes_through_the_flow() {
    let demo = Peer::start(|port| {
        let mut command = oribi();
        command.args(["demo", "--listen", &format!("127.0.0.1:{port}")]);
        command
    });
    eventually(|| {
        (RequestBuilder::new(demo.address, "GET", "/iiif/museum/1/restricted/info.json")
            .send()
            .status
            == 200)
            .then_some(())
    });
    run_python("iiif_scenarios.py", &Gateway::start(), &["demo", "", &demo.url()]);
}

#[test]
#[ignore = "needs the image server of PyPI's iiif"]
fn a_real_image_servers_address_is_in_none_of_its_answers() {
    let setup = Setup::with("", Vec::new());
    manage(
        &setup.gateway,
        "museum",
        "PUT",
        "rules/1/secret",
        json!({ "asset": "1/secret", "roles": [] }),
    )
    .is(200, "");
    for (rest, status, part) in [
        ("info.json", 200, ""),
        ("full/64,/0/default.jpg", 200, ""),
        ("full/x/0/default.jpg", 400, "Illegal size value"),
    ] {
        let answer = setup
            .gateway
            .request("GET", &format!("/iiif/museum/1/secret/{rest}"))
            .send()
            .is(status, part);
        let all = format!("{:?} {}", answer.headers, answer.text());
        assert!(!all.contains(&setup.images.address.to_string()), "{all:.2000}");
    }
}
