//! What the API server itself demands of a `CacheCluster`, and the defaults that it fills in.
//!
//! The rules follow `check()`. The little that CEL cannot afford to check is left to the operator's webhook.

mod cel;
mod rules;
mod tiers;

use serde_json::{Value, json};

use crate::{ADMIN_PORT, APP_PORT, DEFAULT_CLIENT_MEMORY};

/// Adds the rules and the defaults to the schema of `spec`.
///
/// The settings in `cache` get their defaults from the node. Filled in here, they would be an edit to every stored spec
/// in the eyes of the operator that an upgrade is replacing, and it would restart every ring.
pub fn constrain_spec(schema: &mut Value) {
    constrain("", schema);
    let client = &mut schema["properties"][rules::CLIENT]["properties"];
    client["memory"]["default"] = json!(DEFAULT_CLIENT_MEMORY);
    client["port"]["default"] = json!(APP_PORT);
    client["adminPort"]["default"] = json!(ADMIN_PORT);
}

fn constrain(path: &str, schema: &mut Value) {
    if let Some(items) = schema.get_mut("items") {
        constrain(&format!("{path}[]"), items);
    }
    for (name, field) in schema.get_mut("properties").and_then(Value::as_object_mut).into_iter().flatten() {
        constrain(format!("{path}.{name}").trim_start_matches('.'), field);
    }
    rules::add(path, schema);
}
