//! Imports run one way in each crate. Layers are listed from the top down, and a module imports only from lower ones.

use peerfill_e2e::imports::assert_one_way;

fn in_workspace(folder: &str) -> String {
    format!("{}/../{folder}", env!("CARGO_MANIFEST_DIR"))
}

#[test]
fn the_benchmarks() {
    assert_one_way(
        in_workspace("e2e/src/bin/bench"),
        &[
            &["growth", "hop"],
            &["fleet", "near", "trace"],
            &["hits", "memcached"],
            &["contest", "disk", "footprint", "overload", "restart", "rolling"],
            &["bucket", "chart", "generator", "handoff", "operator", "paced", "peers", "soak"],
            &["figures", "load", "tools"],
        ],
    );
}
