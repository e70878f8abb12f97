//! The rules for the tiers below memory.

use serde_json::{Value, json};

use super::cel::{duration, is_quantity, lasts_between, quantity, rule, size};
use crate::tiers::OBJECT_STORE_SCHEMES;

pub(super) fn field_of_the_disk(field: &str, schema: &mut Value) {
    match field {
        "size" => size_that_is_not("isLessThan", "8Mi", "must be at least 8Mi", schema),
        "syncInterval" => duration_between("10ms", "1m", schema),
        _ => {}
    }
}

pub(super) fn field_of_the_object_store(field: &str, schema: &mut Value) {
    match field {
        "url" => url(schema),
        "packUpTo" => size_that_is_not("isGreaterThan", "1Mi", "must be at most 1Mi", schema),
        "blockCache" | "indexCache" => size(schema),
        "timeout" => duration_between("10ms", "1m", schema),
        "collectInterval" => duration_between("1s", "24h", schema),
        _ => {}
    }
}

fn size_that_is_not(comparison: &str, limit: &str, advice: &str, schema: &mut Value) {
    size(schema);
    let beyond = format!("{}.{comparison}(quantity('{limit}'))", quantity("self"));
    rule(schema, &format!("!{} || !{beyond}", is_quantity("self")), advice);
}

fn duration_between(least: &str, most: &str, schema: &mut Value) {
    duration(schema);
    rule(schema, &lasts_between(least, most), &format!("must be a duration from {least} to {most}"));
}

fn url(schema: &mut Value) {
    let buckets: Vec<_> = OBJECT_STORE_SCHEMES.into_iter().filter(|scheme| *scheme != "file").collect();
    rule(
        schema,
        &format!("self.matches('^(({})://[^/@?#]|file:///)[^@?#]*$')", buckets.join("|")),
        "must be s3://bucket/prefix, gs://bucket/prefix, az://container/prefix or file:///directory, with no \
         credentials and no query",
    );
}

pub(super) fn of_a_group(schema: &mut Value) {
    schema["items"]["properties"]["name"]["maxLength"] = json!(16);
    rule(schema, "self.all(a, self.exists_one(b, a.name == b.name))", "each tier may appear only once");
}

/// On `cache`.
pub(super) fn groups_have_their_tiers(schema: &mut Value) {
    let each_choice = |holds: &str| format!("!has(self.groups) || self.groups.all(g, !has(g.tiers) || {holds})");
    let names = |tier: &str| format!("g.tiers.exists(t, t.name == '{tier}')");
    for tier in ["disk", "objectStore"] {
        rule(
            schema,
            &format!("has(self.{tier}) || {}", each_choice(&format!("!{}", names(tier)))),
            &format!(
                "a group uses the tier {tier}, which is not configured; add `{tier}`, or remove it from the group's \
                 tiers"
            ),
        );
    }
    rule(
        schema,
        &format!(
            "!has(self.disk) || !has(self.eviction) || self.eviction != 'none' || {}",
            each_choice(&format!("g.tiers.size() == 0 || {}", names("disk"))),
        ),
        "a group would lose entries to eviction despite `eviction: none`; add disk to its tiers",
    );
}
