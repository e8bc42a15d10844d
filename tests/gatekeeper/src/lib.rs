//! Exports the hooks that the probe does not. Each does what the request header of its name says:
//! `x-identify`, `x-authenticate`, `x-switch`, `x-authorize` or `x-log`.

use oribi_sdk::prelude::*;

#[derive(Deserialize, JsonSchema)]
struct Gatekeeper {}

impl Filter for Gatekeeper {
    fn manifest() -> Manifest {
        let route = |path: &str, required: &[&str]| {
            json!({
                "methods": ["*"],
                "pathPattern": path,
                "permissionsRequired": required,
            })
        };
        let timer = json!({
            "pathPattern": "/tick",
            "delay": "0",
            "unit": "second",
            "modulePermissions": ["a.get"],
        });
        manifest!().descriptor(json!({ "provides": [
            {
                "id": "gate",
                "version": "1.0",
                "handlers": [route("/gate/open", &[]), route("/gate/managed", &["gate.manage"])],
            },
            { "id": "_timer", "version": "1.0", "interfaceType": "system", "handlers": [timer] },
        ] }))
    }
}

impl Identify for Gatekeeper {
    fn identify(&self, request: &Request) -> Result<Identification> {
        Ok(match request.header("x-identify").as_deref() {
            None => Identification::NotMine,
            Some("refuse") => Identification::Refuse(Answer::text(421, "refused in identify")),
            Some(prefix) => Identification::Tenant(NamedTenant {
                tenant: "lib".into(),
                strip_prefix: Some(prefix.into()),
            }),
        })
    }
}

impl Authenticate for Gatekeeper {
    fn authenticate(&self, request: &Request) -> Result<Authentication> {
        let caller = Identity::external(request, "guest", vec!["a.get".into()]);
        Ok(match request.header("x-authenticate").as_deref() {
            None => Authentication::NotMine,
            Some("foreign") => {
                Authentication::Caller(Identity { tenant: "supertenant".into(), ..caller })
            }
            Some("service") => {
                Authentication::Caller(Identity { kind: CallerKind::Service, ..caller })
            }
            Some("as-keycloak") => {
                let attributes = vec![("oribi-keycloak.module".into(), "mod-notes-1.0.0".into())];
                Authentication::Caller(Identity { attributes, ..caller })
            }
            Some("two-lines") => {
                Authentication::Caller(Identity { user_id: Some("1\r\nx: y".into()), ..caller })
            }
            Some(_) => Authentication::Caller(caller),
        })
    }
}

impl Switch for Gatekeeper {
    fn switch(&self, request: &Request) -> Result<Switching> {
        Ok(request.header("x-switch").map_or(Switching::Stay, Switching::Propose))
    }
}

impl Authorize for Gatekeeper {
    fn authorize(&self, request: &Request, _: &Identity, needs: &Needs) -> Result<Authorization> {
        let approval = Approval {
            permissions: [&needs.required[..], &needs.desired].concat(),
            module_tokens: Vec::new(),
            token: None,
        };
        Ok(match request.header("x-authorize").as_deref() {
            Some("refuse") => Authorization::Refuse(Answer::text(403, "refused in authorize")),
            Some("two-lines") => {
                Authorization::Grant(Approval { token: Some("a\r\nx: y".into()), ..approval })
            }
            _ => Authorization::Grant(approval),
        })
    }
}

impl Serve for Gatekeeper {
    fn serve(&self, request: &Request) -> Result<Answer> {
        if request.path() == "/tick" {
            return Outgoing::get("/a?from=timer").call();
        }
        let answer = Answer::text(
            200,
            format!("{} {}", request.path(), String::from_utf8(request.body()?)?),
        );
        Ok(answer.with_header("access-control-allow-origin", "*"))
    }
}

impl Log for Gatekeeper {
    fn log(&self, request: &Request, summary: &Summary) -> Result<()> {
        let lines = request.header("x-log").unwrap_or_default().replace("$LF", "\n");
        lines.split_terminator(',').try_for_each(|note| {
            host::access_log(&format!(r#"{{"path": "{}", "note": "{note}"}}"#, summary.path))
        })
    }
}

export!(Gatekeeper: identify, authenticate, switch, authorize, serve, log);
