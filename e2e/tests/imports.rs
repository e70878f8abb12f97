//! Imports run one way in each crate. Layers are listed from the top down, and a module imports only from lower ones.

use peerfill_e2e::imports::assert_one_way;

fn in_workspace(folder: &str) -> String {
    format!("{}/../{folder}", env!("CARGO_MANIFEST_DIR"))
}

#[test]
fn the_sidecar() {
    assert_one_way(in_workspace("sidecar/src"), &[&["main", "library"], &["cli"], &["serve"], &["allocator", "front"]]);
}

#[test]
fn the_node() {
    assert_one_way(
        in_workspace("sidecar/crates/node/src"),
        &[
            &["node"],
            &["admin", "api", "peer_service"],
            &["driver"],
            &["routing"],
            &["handoff", "owner", "status"],
            &["fallback"],
            &["former_owners"],
            &["loader"],
            &["replication"],
            &["lock_expiry", "near_cache", "streams"],
            &["rpc"],
            &["cluster"],
            &["failover", "near_grants"],
            &["base"],
            &["local_store"],
            &["shards"],
            &["event_bus", "flight", "invalidation_queue"],
            &["env"],
            &["metrics"],
            &["caching", "peer"],
            &["command", "current_view", "groups"],
            &["fill_lease", "origin", "ring", "rmw"],
            &[
                "connector",
                "drain",
                "events",
                "found",
                "glob",
                "headers",
                "near",
                "net",
                "overview",
                "time_slices",
                "trace",
            ],
        ],
    );
}

#[test]
fn the_store() {
    assert_one_way(
        in_workspace("sidecar/crates/store/src"),
        &[
            &["store"],
            &["bucket", "stream_buffer"],
            &["disk", "incoming", "testing"],
            &["value_buffer"],
            &["budget", "memory"],
            &["lower", "tier"],
            &["entry", "streamed"],
            &["record"],
            &["meta"],
            &["head"],
            &["blocks", "clock", "failure", "key", "ledger", "metrics", "slots"],
        ],
    );
}

#[test]
fn the_benchmarks() {
    assert_one_way(
        in_workspace("e2e/src/bin/bench"),
        &[
            &["growth", "hop"],
            &["fleet", "near", "trace"],
            &["hits", "memcached"],
            &["contest", "disk", "footprint", "handoff", "overload", "restart", "rolling"],
            &["bucket", "chart", "generator", "neighbours", "operator", "paced", "peers", "soak"],
            &["figures", "load", "tools"],
        ],
    );
}

#[test]
fn the_operator() {
    assert_one_way(
        in_workspace("operator/src"),
        &[
            &["process", "check", "definition", "smoke"],
            &["controller", "webhook", "admin", "options"],
            &["reconcile"],
            &["events"],
            &["certificates", "settings_refresh", "status", "volumes"],
            &["apply", "clients", "membership"],
            &["children", "leader", "metrics", "pods", "versions", "zones"],
            &["cluster"],
            &["api", "client_options"],
            &["cpu", "listener", "lists", "loss", "mesh", "names", "problem", "sizing"],
        ],
    );
}

#[test]
fn the_crds() {
    assert_one_way(
        in_workspace("crds/src"),
        &[
            &["admission"],
            &["cluster"],
            &["settings"],
            &["group"],
            &["client", "limit", "membership", "service", "tiers"],
            &["document", "origin", "ports", "roles", "secret", "status", "storage", "units"],
        ],
    );
}
