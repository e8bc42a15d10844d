//! The plans that the resolver makes for requests to enable or disable modules.

use crate::{
    okapi::install::{library, linked, steps},
    support::*,
};

#[test]
fn the_resolver_adds_upgrades_and_cascades() {
    let modules = [
        linked("base-1", "i=1.0", "", ""),
        linked("base-2", "i=2.0", "", ""),
        linked("base-3-RC", "i=2.1", "", ""),
        linked("mid-1", "j=1.0", "i=1.0", ""),
        linked("mid-2", "j=1.0", "i=3.0|2.0", ""),
        linked("top-1", "", "j=1.0", "none=1.0"),
        linked("picky-1", "", "", "i=1.0"),
    ];
    let gateway = library(modules, &Backend::saying(""));
    let simulate =
        |query: &str, ids: &[&str]| gateway.install("lib", &format!("simulate=true&{query}"), ids);
    assert_eq!(steps(simulate("", &["top"])), "+base-3-RC +mid-2 +top-1");
    assert_eq!(steps(simulate("preRelease=false", &["top"])), "+base-2 +mid-2 +top-1");
    assert_eq!(steps(simulate("depCheck=false", &["top"])), "+top-1");
    assert_eq!(steps(simulate("", &["picky"])), "+picky-1");
    simulate("", &["mid-1", "base-2"])
        .is(400, "Incompatible version for module mid-1 interface i. Need 1.0. Have 2.0/base-2");
    simulate("", &["base-1", "base-2"])
        .is(400, "Cannot remove module base-1 which is explicitly given");
    simulate("", &["gone", "-top"]).is(400, "Module gone not found. Module top not found");
    assert!(gateway.enabled("lib").is_empty());

    assert_eq!(
        steps(gateway.install("lib", "", &["top", "mid-1", "picky"])),
        "+picky-1 +base-1 +mid-1 +top-1"
    );
    assert_eq!(steps(simulate("", &["base-1"])), "=base-1");
    assert_eq!(steps(simulate("reinstall=true", &["base-1"])), "+base-1<base-1");
    assert_eq!(steps(simulate("", &["-base", "base-1"])), "-base-1 +base-1");
    assert_eq!(steps(simulate("", &["-base"])), "-top-1 -mid-1 -base-1");
    assert_eq!(steps(simulate("", &["base-2"])), "+base-2<base-1 +mid-2<mid-1 -picky-1");
    gateway
        .admin("POST", "/_/proxy/tenants/lib/upgrade", json!([]))
        .is(500, "must not have a body");
    let upgrade =
        gateway.admin("POST", "/_/proxy/tenants/lib/upgrade?preRelease=false", Value::Null);
    assert_eq!(steps(upgrade), "+base-2<base-1 +mid-2<mid-1 -picky-1");
    assert_eq!(gateway.enabled("lib"), ["base-2", "mid-2", "top-1"]);
}

#[test]
fn a_strict_requirement_settles_one_with_alternatives() {
    let modules = [
        linked("b-1", "b=1.1", "", ""),
        linked("b-2", "b=2.0", "", ""),
        linked("c-1", "c=1.0", "b=1.0", ""),
        linked("d-1", "", "b=1.1|2.0 c=1.0", ""),
    ];
    let gateway = library(modules, &Backend::saying(""));
    assert_eq!(steps(gateway.install("lib", "", &["d"])), "+b-1 +c-1 +d-1");
}

#[test]
fn competing_products_need_a_choice_unless_one_replaces_the_other() {
    let modules = [
        linked("a-1", "i=1.0", "", ""),
        linked("b-1", "i=1.0", "", ""),
        linked("user-1", "", "i=1.0", ""),
        linked("x-1", "x=1.0", "y=1.0", ""),
        linked("y-1", "y=1.0", "x=1.0", ""),
    ];
    let backend = Backend::saying("");
    let gateway = library(modules, &backend);
    gateway
        .install("lib", "", &["user"])
        .is(400, "interface i required by module user-1 is provided by multiple products: a, b");
    gateway
        .install("lib", "", &["a", "b"])
        .is(400, "Multiple modules a-1, b-1 provide interface i");
    gateway.install("lib", "", &["x"]).is(400, "Some modules cannot be topological sorted");
    assert_eq!(steps(gateway.install("lib", "", &["user", "a"])), "+a-1 +user-1");

    gateway.register(
        with(linked("c-1", "i=1.0", "", ""), json!({ "replaces": ["a", "b"] })),
        &backend,
    );
    assert_eq!(steps(gateway.install("lib", "simulate=true", &["c"])), "+c-1 -a-1");
    assert_eq!(steps(gateway.install("supertenant", "simulate=true", &["user"])), "+c-1 +user-1");
}
