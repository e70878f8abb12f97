//! The patterns and CEL rules, by each field's path.
//!
//! The API server refuses a definition whose rules could cost too much, and takes a duration or a size for 3 MiB of
//! text. So within a list those get a pattern, whose group's name is all the advice that a refusal can show.

use serde_json::{Value, json};

use super::cel::{duration, has_no_duplicates, is_quantity, is_size, lasts_between, quantity, rule, rule_when_changed};
use super::tiers;
use crate::cluster::CREDENTIAL_HEADERS;
use crate::group::RESERVED_HEADERS;
use crate::{ADMIN_PORT, APP_PORT, PUBLIC_PORT, Settings};

const SUBNET: &str =
    r"^(?P<an_address_or_a_range_such_as_10_0_0_0_slash_8>[0-9a-fA-F]*[.:][0-9a-fA-F.:]+(/[0-9]{1,3})?)$";
const CACHE: &str = "cache";
const GROUP: &str = "cache.groups[]";
pub(super) const CLIENT: &str = "client";
const HEADER: &str = "cache.groups[].originHeaders[]";
const GROUP_PORTS: [&str; 2] = ["proxyPort", "memcachedPort"];

pub(super) fn add(path: &str, schema: &mut Value) {
    let (parent, field) = path.rsplit_once('.').unwrap_or(("", path));
    match (parent, field) {
        ("", "") => GROUP_PORTS.into_iter().for_each(|field| ports_avoid_the_clients(field, schema)),
        ("", CACHE) => {
            value_fits(schema);
            tiers::groups_have_their_tiers(schema);
        }
        ("cache.disk", _) => tiers::field_of_the_disk(field, schema),
        ("cache.objectStore", _) => tiers::field_of_the_object_store(field, schema),
        ("cache.groups[].tiers[]", "ttl") | ("cache.groups[].proxyLimit", "window") => duration(schema),
        ("", CLIENT) => client(schema),
        ("", "podTemplate") => pod_template(schema),
        (CACHE | CLIENT, "memory") => rule(
            schema,
            &format!("{} && {}.compareTo(quantity('32Mi')) >= 0", is_size("self"), quantity("self")),
            "must be at least 32Mi, written as a Kubernetes quantity such as 256Mi or 2Gi",
        ),
        (_, "memory" | "maxValueSize") => rule(
            schema,
            &format!("{} && !{}.isLessThan(quantity('0'))", is_size("self"), quantity("self")),
            "must be a Kubernetes quantity such as 64Mi",
        ),
        (_, "cpu") => rule(
            schema,
            "type(self) == int ? self >= 0 : self.matches('^([0-9]+[.]?[0-9]*|[.][0-9]+)m?$')",
            "must be an amount of CPU such as 100m, 0.5 or 2",
        ),
        (CACHE, "peerTimeout") => {
            duration(schema);
            rule(schema, &lasts_between("100ms", "1m"), "must be a duration from 100ms to 1m");
        }
        (CACHE, "shutdownGrace") => {
            duration(schema);
            rule(schema, &lasts_between("0s", "1h"), "must be a duration of at most 1h");
        }
        (CACHE, "groups") => groups(schema),
        (CACHE, "groups[]") => group(schema),
        (GROUP, _) => field_of_a_group(field, schema),
        (HEADER, "name") => header_name(schema),
        (HEADER, "value") => schema["pattern"] = json!(r"^(?P<one_line_of_text>[^\x00-\x08\x0a-\x1f\x7f]*)$"),
        (_, "secret" | "tokenSecret" | "objectStoreSecret") => secret(schema),
        _ => {}
    }
}

fn field_of_a_group(field: &str, schema: &mut Value) {
    match field {
        "name" => {
            schema["maxLength"] = json!(63);
            rule(
                schema,
                "self.matches('^[a-zA-Z0-9][-._a-zA-Z0-9]*$')",
                "use letters, digits, dots, dashes and underscores, starting with a letter or digit",
            );
        }
        "origin" => origin(schema),
        "originCa" => secret(schema),
        "tiers" => tiers::of_a_group(schema),
        "originHeaders[]" => header(schema),
        "trustedProxies[]" => schema["pattern"] = json!(SUBNET),
        _ if GROUP_PORTS.contains(&field) => rule(
            schema,
            &format!("self < {APP_PORT} || self > {PUBLIC_PORT}"),
            &format!("peerfill itself uses {APP_PORT} to {PUBLIC_PORT}; choose another port"),
        ),
        "ttl" | "negativeTtl" | "staleWhileRevalidate" | "staleIfError" | "writeWait" => duration(schema),
        "timeout" | "loadTimeout" => {
            duration(schema);
            // Even `type(self) == int` is priced as a comparison of that much text.
            rule(
                schema,
                "!(self in [0]) && !(self in ['0', '0ms', '0s', '0m', '0h'])",
                "must not be 0, because every load would time out; omit it to use the default",
            );
        }
        _ => {}
    }
}

fn value_fits(schema: &mut Value) {
    let value = "self.maxValueSize";
    let memory = "self.memory";
    let bound = quantity(memory);
    let usual = Settings::default().memory();
    // `all` gives the size a name, so that it is priced as parsed once.
    rule(
        schema,
        &format!(
            "!has({value}) || !{} || [{}].all(v, v.isGreaterThan(quantity('0')) && \
             (has(self.disk) || has(self.objectStore) ? !v.isGreaterThan(quantity('32Gi')) : \
             has({memory}) ? !{} || !v.isGreaterThan({bound}) : !v.isGreaterThan(quantity('{usual}'))))",
            is_quantity(value),
            quantity(value),
            is_quantity(memory),
        ),
        "maxValueSize must be between 1 byte and memory, or 32Gi with a disk or an object store; change one of them",
    );
}

/// Not a list of type map: a manifest that was applied to the atomic list could then no longer remove a group.
fn groups(schema: &mut Value) {
    rule_when_changed(schema, &has_no_duplicates("self.map(g, g.name)"), "each group must have a unique name");
    let ports = GROUP_PORTS.map(|port| format!("self.map(g, has(g.{port}), g.{port})"));
    rule_when_changed(
        schema,
        &has_no_duplicates(&ports.join(" + ")),
        "a port is used twice; give each proxyPort and memcachedPort a different number",
    );
}

fn group(schema: &mut Value) {
    rule(
        schema,
        "!has(self.proxyPort) || has(self.origin)",
        "proxyPort needs an origin to proxy to; set origin, or remove proxyPort",
    );
    rule(
        schema,
        "!has(self.originCa) || has(self.origin) && self.origin.matches('^(?i)https:')",
        "originCa applies only to an https origin; use an https origin, or remove originCa",
    );
}

fn origin(schema: &mut Value) {
    schema["maxLength"] = json!(4096);
    for (pattern, message) in [
        ("^(?i)https?://", "must start with http:// or https://, as in http://catalog:8080/products/{key}"),
        (
            r"^[^/]*//([^/?{}@:\[]+|\[[^/?@]+\])(:[0-9]{1,5})?([/?]|$)",
            "must have a host with no placeholder, user or password; put credentials in originHeaders",
        ),
        (
            r"^([^{}#\s]|\{\+?key\})*$",
            "must not contain a space, a #fragment, or a placeholder other than {key} and {+key}",
        ),
    ] {
        rule(schema, &format!("self.matches(r'{pattern}')"), message);
    }
}

fn header(schema: &mut Value) {
    rule(schema, "has(self.value) != has(self.secret)", "set either a value or a secret, but not both");
    rule(
        schema,
        &format!("!has(self.value) || !(self.name.lowerAscii() in {CREDENTIAL_HEADERS:?})"),
        "this value would be visible in the CacheCluster and its ConfigMap; put it in a Secret, and refer to it with \
         `secret`",
    );
}

fn header_name(schema: &mut Value) {
    schema["pattern"] = json!(r"^(?P<a_name_such_as_X_Api_Key>[-!#$%&'*+.^_`|~a-zA-Z0-9]+)$");
    rule(
        schema,
        &format!("!(self.lowerAscii() in {RESERVED_HEADERS:?})"),
        "peerfill sets this header itself; remove it",
    );
}

fn secret(schema: &mut Value) {
    for (field, pattern) in [
        ("name", r"^(?P<the_name_of_a_Secret>[a-z0-9]([-.a-z0-9]*[a-z0-9])?)$"),
        ("key", r"^(?P<a_key_of_a_Secret>[.]?[-_a-zA-Z0-9][-._a-zA-Z0-9]*)$"),
    ] {
        if let Some(field) = schema["properties"].get_mut(field) {
            field["pattern"] = json!(pattern);
        }
    }
}

fn client(schema: &mut Value) {
    rule(
        schema,
        &format!("(has(self.port) ? self.port : {APP_PORT}) != (has(self.adminPort) ? self.adminPort : {ADMIN_PORT})"),
        "port and adminPort are the same; change one of them",
    );
}

/// The client's ports always have a value here, as the API server fills in the defaults first. No group can have the
/// default ones, so the groups are read only if a port was moved.
fn ports_avoid_the_clients(field: &str, schema: &mut Value) {
    let ports = "[self.client.port, self.client.adminPort]";
    rule(
        schema,
        &format!(
            "!has(self.cache.groups) || {ports} == [{APP_PORT}, {ADMIN_PORT}] || \
             [{ports}].all(taken, self.cache.groups.all(g, !(g.?{field}.orValue(0) in taken)))"
        ),
        &format!("a group's {field} is also client.port or client.adminPort; change one of them"),
    );
}

/// Only what a rule needs is declared. The rest passes through, and the webhook has the API server try it.
fn pod_template(schema: &mut Value) {
    let mut labels = json!({
        "description": "Extra labels for the members' pods.",
        "type": "object", "nullable": true, "additionalProperties": {"type": "string", "nullable": true},
    });
    rule(
        &mut labels,
        "!('peerfill.dev/inject' in self)",
        "a member's pod already has the cache on localhost; remove the label peerfill.dev/inject",
    );
    schema["properties"] = json!({"metadata": {
        "description": "The labels and annotations of the members' pods.",
        "type": "object", "x-kubernetes-preserve-unknown-fields": true, "properties": {"labels": labels},
    }});
}
