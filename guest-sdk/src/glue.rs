//! Connects the generated exports to the hook traits. For [`export!`](crate::export) only.

use std::{cell::RefCell, thread::LocalKey};

use crate::{
    Answer, Authenticate, Authentication, Authorization, Authorize, Chunk, Error, Filter, Flow,
    Identification, Identify, Identity, Log, Needs, Post, Pre, Request, Response, Result, Serve,
    Summary, Switch, Switching, Tick, Transform,
    bindings::{
        self,
        imports::{exchange, types},
        transform::hook::Output,
    },
    host::millis,
    imports::config,
    unpack::Unpack,
};

/// Makes a [`Filter`] the component's export, with the listed hooks.
///
/// `export!(Gate: authenticate, pre, log)` needs `Gate` to implement [`Authenticate`], [`Pre`]
/// and [`Log`]. A hook that is not listed never runs.
#[macro_export]
macro_rules! export {
    ($filter:ty: $($hook:ident),+ $(,)?) => {
        const _: () = {
            struct Exported;

            impl $crate::glue::Instance for Exported {
                type Filter = $filter;

                fn with<T>(use_filter: impl FnOnce(&$crate::Result<$filter>) -> T) -> T {
                    ::std::thread_local!(static FILTER: $crate::Result<$filter> = $crate::glue::configure());
                    FILTER.with(use_filter)
                }
            }

            // Names a missing trait on any target, so that `cargo check` finds it.
            const fn exports<T: $crate::glue::Instance $(+ $crate::bindings::$hook::hook::Guest)+>() {}
            exports::<Exported>();

            #[cfg(target_arch = "wasm32")]
            $crate::bindings::manifest::export!(Exported with_types_in $crate::bindings::manifest);
            $(
                #[cfg(target_arch = "wasm32")]
                $crate::bindings::$hook::export!(Exported with_types_in $crate::bindings::$hook);
            )+
        };
    };
}

/// Gives access to the filter of this Wasm instance, whose config is parsed on first use.
pub trait Instance {
    type Filter: Filter;

    fn with<T>(use_filter: impl FnOnce(&Result<Self::Filter>) -> T) -> T;
}

pub fn configure<F: Filter>() -> Result<F> {
    Ok(serde_json::from_str(&config::get())?)
}

/// Converts the generated handle of a request or response to the one that the SDK's types wrap. In a
/// component they are the same type.
#[cfg(target_arch = "wasm32")]
fn sdk_handle<T>(handle: &T) -> &T {
    handle
}

/// Nothing calls the exports outside a component. They are compiled so that `cargo check` sees them.
#[cfg(not(target_arch = "wasm32"))]
fn sdk_handle<T>(_: &T) -> &crate::imports::exchange::Handle {
    &crate::imports::exchange::Handle::Request
}

type Exported<T> = Result<T, types::Error>;

fn run<I: Instance, T>(hook: impl FnOnce(&I::Filter) -> Result<T>) -> Exported<T> {
    I::with(|filter| hook(filter.as_ref().map_err(Error::clone)?)).map_err(|error| error.0)
}

impl<I: Instance> bindings::manifest::hook::Guest for I {
    fn describe() -> String {
        I::Filter::manifest().into_json(schemars::schema_for!(I::Filter))
    }

    fn check_config() -> Result<(), String> {
        run::<I, _>(Filter::check).map_err(|error| error.message)
    }
}

impl<I: Instance<Filter: Identify>> bindings::identify::hook::Guest for I {
    fn identify(request: &exchange::Request) -> Exported<Identification> {
        run::<I, _>(|filter| filter.identify(&Request(sdk_handle(request))))
    }
}

impl<I: Instance<Filter: Authenticate>> bindings::authenticate::hook::Guest for I {
    fn authenticate(request: &exchange::Request) -> Exported<Authentication> {
        run::<I, _>(|filter| filter.authenticate(&Request(sdk_handle(request))))
    }
}

impl<I: Instance<Filter: Switch>> bindings::switch::hook::Guest for I {
    fn switch(request: &exchange::Request) -> Exported<Switching> {
        run::<I, _>(|filter| filter.switch(&Request(sdk_handle(request))))
    }
}

impl<I: Instance<Filter: Authorize>> bindings::authorize::hook::Guest for I {
    fn authorize(
        request: &exchange::Request,
        caller: Identity,
        needs: Needs,
    ) -> Exported<Authorization> {
        run::<I, _>(|filter| filter.authorize(&Request(sdk_handle(request)), &caller, &needs))
    }
}

/// Runs `hook` on packed arguments. They are read into `buffer`, which reuses the previous call's memory.
fn with_unpacked<A: Unpack, T>(
    buffer: &'static LocalKey<RefCell<A>>,
    mut packed: &str,
    hook: impl FnOnce(&A) -> Result<T>,
) -> Result<T> {
    buffer.with_borrow_mut(|arguments| {
        arguments
            .unpack(&mut packed)
            .ok_or_else(|| Error::new("the hook's arguments are malformed"))?;
        hook(arguments)
    })
}

thread_local! {
    static AUTHORIZE_ARGUMENTS: RefCell<(Identity, Needs)> = RefCell::new(Unpack::blank());
    static LOG_ARGUMENTS: RefCell<Summary> = RefCell::new(Unpack::blank());
    /// What the latest packed `pre` returned in place of `Flow::Proceed`, until the host takes it.
    static PRE_ANSWER: RefCell<Option<Exported<Answer>>> = const { RefCell::new(None) };
}

impl<I: Instance<Filter: Authorize>>
    bindings::authorize::exports::oribi::filter::packed_authorize::Guest for I
{
    fn authorize(request: &exchange::Request, arguments: String) -> Exported<Authorization> {
        run::<I, _>(|filter| {
            with_unpacked(&AUTHORIZE_ARGUMENTS, &arguments, |(caller, needs)| {
                filter.authorize(&Request(sdk_handle(request)), caller, needs)
            })
        })
    }
}

impl<I: Instance<Filter: Pre>> bindings::pre::hook::Guest for I {
    fn pre(request: &exchange::Request) -> Exported<Flow> {
        run::<I, _>(|filter| filter.pre(&Request(sdk_handle(request))))
    }
}

impl<I: Instance<Filter: Pre>> bindings::pre::exports::oribi::filter::packed_pre::Guest for I {
    fn pre(request: &exchange::Request) -> bool {
        PRE_ANSWER.set(Some(match <I as bindings::pre::hook::Guest>::pre(request) {
            Ok(Flow::Proceed) => return true,
            Ok(Flow::Answer(answer)) => Ok(answer),
            Err(error) => Err(error),
        }));
        false
    }

    fn take_answer() -> Exported<Answer> {
        PRE_ANSWER.take().unwrap_or_else(|| Err(Error::new("`pre` has left no answer").0))
    }
}

impl<I: Instance<Filter: Serve>> bindings::serve::hook::Guest for I {
    fn serve(request: &exchange::Request) -> Exported<Answer> {
        run::<I, _>(|filter| filter.serve(&Request(sdk_handle(request))))
    }
}

impl<I: Instance<Filter: Post>> bindings::post::hook::Guest for I {
    fn post(
        request: &exchange::Request,
        response: &exchange::Response,
    ) -> Exported<bindings::post::hook::Decision> {
        Ok(
            match run::<I, _>(|filter| {
                filter.post(&Request(sdk_handle(request)), &Response(sdk_handle(response)))
            })? {
                Flow::Proceed => bindings::post::hook::Decision::Proceed,
                Flow::Answer(answer) => bindings::post::hook::Decision::Answer(answer),
            },
        )
    }
}

impl<I: Instance<Filter: Transform>> bindings::transform::hook::Guest for I {
    fn transform(mut chunk: Chunk) -> Exported<Output> {
        let bytes = run::<I, _>(|filter| filter.transform(&mut chunk))?;
        Ok(Output { bytes, state: chunk.state })
    }
}

impl<I: Instance<Filter: Tick>> bindings::tick::hook::Guest for I {
    fn interval_ms() -> u64 {
        run::<I, _>(|filter| Ok(millis(filter.interval()))).unwrap_or(u64::MAX)
    }

    fn tick() -> Exported<()> {
        run::<I, _>(Tick::tick)
    }

    fn stop() -> Exported<()> {
        run::<I, _>(Tick::stop)
    }
}

impl<I: Instance<Filter: Log>> bindings::log::hook::Guest for I {
    fn log(request: &exchange::Request, summary: Summary) -> Exported<()> {
        run::<I, _>(|filter| filter.log(&Request(sdk_handle(request)), &summary))
    }
}

impl<I: Instance<Filter: Log>> bindings::log::exports::oribi::filter::packed_log::Guest for I {
    fn log(request: &exchange::Request, arguments: String) -> Exported<()> {
        run::<I, _>(|filter| {
            with_unpacked(&LOG_ARGUMENTS, &arguments, |summary| {
                filter.log(&Request(sdk_handle(request)), summary)
            })
        })
    }
}
