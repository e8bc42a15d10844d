//! Rebuilds the crate when a console file changes, since `include_dir!` does not tell cargo what it has
//! read.

fn main() {
    println!("cargo::rerun-if-changed=console");
}
