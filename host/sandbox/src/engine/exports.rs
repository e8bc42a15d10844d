//! The hooks that an instance exports, and what their results mean to the host.

use oribi_catalog::Hook;
use wasmtime::{Store, component::Resource};

use super::{Code, packing};
use crate::{
    Answer, Call, CallerKind, Decision, Error, Identity,
    bindings::hooks::{
        authenticate, authorize, identify, log, manifest, packed_authorize, packed_log, packed_pre,
        post, pre, serve, switch, tick, transform,
    },
    state::HostState,
};

/// Every instance has one of these, so the exports that few filters have are boxed.
pub(super) struct Exports {
    pub manifest: Option<manifest::Guest>,
    pub transform: Option<Box<transform::Guest>>,
    pub tick: Option<Box<tick::Guest>>,
    identify: Option<identify::Guest>,
    authenticate: Option<authenticate::Guest>,
    switch: Option<Box<switch::Guest>>,
    authorize: Option<authorize::Guest>,
    pre: Option<pre::Guest>,
    serve: Option<Box<serve::Guest>>,
    post: Option<post::Guest>,
    log: Option<log::Guest>,
    packed_authorize: Option<packed_authorize::Guest>,
    packed_pre: Option<packed_pre::Guest>,
    packed_log: Option<packed_log::Guest>,
}

impl Exports {
    /// Looks up the exported hooks. A hook of the wrong version or type is an error, so that it is
    /// never silently skipped.
    pub fn find(
        code: &Code,
        store: &mut Store<HostState>,
        instance: &wasmtime::component::Instance,
    ) -> wasmtime::Result<Self> {
        let component = code.linked.component().component_type();
        let names: Vec<_> = component
            .exports(code.linked.engine())
            .filter_map(|(name, _)| name.strip_prefix("oribi:filter/")?.split('@').next())
            .collect();
        let is_known = |name: &str| match name {
            "manifest" | "transform" | "tick" => true,
            // These are faster forms of a hook, which must be exported too.
            "packed-authorize" => names.contains(&"authorize"),
            "packed-pre" => names.contains(&"pre"),
            "packed-log" => names.contains(&"log"),
            _ => Hook::ALL.iter().any(|hook| hook.as_str() == name),
        };
        if let Some(name) = names.iter().find(|name| !is_known(name)) {
            wasmtime::bail!("it exports `{name}`, which is no hook of this gateway");
        }
        macro_rules! find {
            ($($interface:ident)*) => {
                Self { $($interface: match names.contains(&&*stringify!($interface).replace('_', "-")) {
                    true => Some($interface::GuestIndices::new(&code.linked)?.load(&mut *store, instance)?.into()),
                    false => None,
                }),* }
            };
        }
        Ok(
            find!(manifest transform tick identify authenticate switch authorize pre serve post log packed_authorize packed_pre packed_log),
        )
    }

    pub fn hooks(&self) -> Vec<Hook> {
        let Self { identify, authenticate, switch, authorize, pre, serve, post, log, .. } = self;
        let present = [
            identify.is_some(),
            authenticate.is_some(),
            switch.is_some(),
            authorize.is_some(),
            pre.is_some(),
            serve.is_some(),
            post.is_some(),
            log.is_some(),
        ];
        Hook::ALL
            .into_iter()
            .zip(present)
            .filter_map(|(hook, is_present)| is_present.then_some(hook))
            .collect()
    }

    pub async fn call(
        &self,
        call: Call<'_>,
        store: &mut Store<HostState>,
        reply: impl Fn(Answer) -> Result<Decision, Error>,
    ) -> wasmtime::Result<Result<Decision, Error>> {
        // There is one request and one response, so handles need no table.
        let request = Resource::new_borrow(0);
        Ok(match (call, self) {
            (Call::Identify, Self { identify: Some(hook), .. }) => {
                hook.call_identify(store, request).await?.and_then(|decision| match decision {
                    identify::Decision::NotMine => Ok(Decision::Proceed),
                    identify::Decision::Tenant(named) => Ok(Decision::Tenant(named)),
                    identify::Decision::Refuse(answer) => reply(answer),
                })
            }
            (Call::Authenticate, Self { authenticate: Some(hook), .. }) => hook
                .call_authenticate(&mut *store, request)
                .await?
                .and_then(|decision| match decision {
                    authenticate::Decision::NotMine => Ok(Decision::Proceed),
                    authenticate::Decision::Caller(Identity {
                        kind: CallerKind::Service | CallerKind::System,
                        ..
                    }) => Err(Error::denied("only the host makes service and system identities")),
                    authenticate::Decision::Caller(identity)
                        if identity.home_tenant().is_some() =>
                    {
                        Err(Error::denied(
                            "only the host says that a caller is from another tenant",
                        ))
                    }
                    authenticate::Decision::Caller(identity)
                        if has_attribute_of_another(&identity, store) =>
                    {
                        Err(Error::denied(
                            "an attribute named `oribi-NAME.…` is for that bundled filter alone",
                        ))
                    }
                    authenticate::Decision::Caller(identity) => {
                        Ok(Decision::Caller(identity.into()))
                    }
                    authenticate::Decision::Refuse(answer) => reply(answer),
                }),
            (Call::Switch, Self { switch: Some(hook), .. }) => {
                hook.call_switch(store, request).await?.and_then(|decision| match decision {
                    switch::Decision::Stay => Ok(Decision::Proceed),
                    switch::Decision::Propose(tenant) => Ok(Decision::Switch(tenant)),
                    switch::Decision::Refuse(answer) => reply(answer),
                })
            }
            (Call::Authorize(needs), Self { authorize: Some(hook), .. }) => {
                let exchange = &store.data().exchange;
                let caller = exchange.caller.clone().unwrap_or_else(|| {
                    Identity::new(CallerKind::Anonymous, "", &exchange.tenant).into()
                });
                let decision = match &self.packed_authorize {
                    Some(packed) => {
                        packed
                            .call_authorize(store, request, &packing::for_authorize(&caller, needs))
                            .await?
                    }
                    None => hook.call_authorize(store, request, &caller, needs).await?,
                };
                decision.and_then(|decision| match decision {
                    authorize::Decision::Grant(approval) => Ok(Decision::Grant(approval)),
                    authorize::Decision::Refuse(answer) => reply(answer),
                })
            }
            (Call::Pre, Self { packed_pre: Some(packed), .. }) => {
                match packed.call_pre(&mut *store, request).await? {
                    true => Ok(Decision::Proceed),
                    false => packed.call_take_answer(store).await?.and_then(reply),
                }
            }
            (Call::Pre, Self { pre: Some(hook), .. }) => {
                hook.call_pre(store, request).await?.and_then(|decision| match decision {
                    pre::Decision::Proceed => Ok(Decision::Proceed),
                    pre::Decision::Answer(answer) => reply(answer),
                })
            }
            (Call::Serve, Self { serve: Some(hook), .. }) => {
                hook.call_serve(store, request).await?.and_then(reply)
            }
            (Call::Post, Self { post: Some(hook), .. }) => hook
                .call_post(store, request, Resource::new_borrow(0))
                .await?
                .and_then(|decision| match decision {
                    post::Decision::Proceed => Ok(Decision::Proceed),
                    post::Decision::Answer(answer) => reply(answer),
                }),
            (Call::Log(summary), Self { log: Some(hook), .. }) => {
                let outcome = match &self.packed_log {
                    Some(packed) => {
                        packed.call_log(store, request, &packing::for_log(summary)).await?
                    }
                    None => hook.call_log(store, request, summary).await?,
                };
                outcome.map(|()| Decision::Proceed)
            }
            _ => Ok(Decision::Proceed),
        })
    }
}

/// Whether the identity has an attribute that is reserved for another bundled filter. Such a filter's
/// `authorize` trusts the attributes that its `authenticate` sets, so no other filter may forge them.
fn has_attribute_of_another(identity: &Identity, store: &Store<HostState>) -> bool {
    let mut owners =
        identity.attributes.iter().filter_map(|(name, _)| Some(name.split_once('.')?.0));
    owners.any(|owner| {
        owner.starts_with("oribi-")
            && store.data().context.filter().is_none_or(|id| id.product() != owner)
    })
}
