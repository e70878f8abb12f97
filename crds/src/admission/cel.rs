//! The CEL expressions and patterns that several rules share.

use serde_json::{Value, json};

const DURATION: &str = concat!(
    r"^\s*(?P<a_duration_such_as_30s_1h30m_250ms_or_whole_seconds>\+?[0-9]+|([0-9][0-9 ]*(\.[0-9 ]+)?",
    r"(nanos|millis|[nu]s(ec)?|µs|ms(ec)?|s|sec(ond)?s?|m|min(ute)?s?|h|h(ou)?rs?|d|days?|w|w(ee)?ks?|months?|y|y(ea)?rs?)",
    r"\s*)+)\s*$",
);
const UNIT: &str = "([KMGTPE]i|[kMGTPE]|[eE][+]?[0-9]{1,2})?";

/// The size in `field`, as a CEL quantity.
pub(super) fn quantity(field: &str) -> String {
    format!("(type({field}) == int ? quantity('0').add({field}) : quantity({field}.trim()))")
}

pub(super) fn is_size(field: &str) -> String {
    format!(
        "(type({field}) == int || {field}.trim().matches('^[0-9]*[.]?[0-9]*{UNIT}$') && isQuantity({field}.trim()))"
    )
}

/// Cheaper than [`is_size`], for a field that has that rule or a pattern besides.
pub(super) fn is_quantity(field: &str) -> String {
    format!("(type({field}) == int || isQuantity({field}.trim()))")
}

/// Units that CEL does not know, such as days, are left to the webhook.
pub(super) fn lasts_between(least: &str, most: &str) -> String {
    let within = |span: &str| format!("{span} >= duration('{least}') && {span} <= duration('{most}')");
    format!(
        "type(self) == int || self.matches('^[0-9]+$') ? {} : !self.matches('^([0-9]+(ms|s|m|h))+$') || {}",
        within("(timestamp(int(self)) - timestamp(0))"),
        within("duration(self)"),
    )
}

/// `list` is built once and searched natively. To compare each item with each in CEL takes seconds for 256 groups, as the API
/// server converts a whole group for every field that a rule reads.
pub(super) fn has_no_duplicates(list: &str) -> String {
    format!("[{list}].all(list, list.all(it, list.indexOf(it) == list.lastIndexOf(it)))")
}

pub(super) fn rule(schema: &mut Value, rule: &str, message: &str) {
    push_rule(schema, json!({"rule": rule, "message": message}));
}

/// For a costly rule. The API server evaluates all rules at every write, including each write of the status.
pub(super) fn rule_when_changed(schema: &mut Value, rule: &str, message: &str) {
    let rule = format!("oldSelf.hasValue() && oldSelf.value() == self || {rule}");
    push_rule(schema, json!({"rule": rule, "message": message, "optionalOldSelf": true}));
}

fn push_rule(schema: &mut Value, rule: Value) {
    match &mut schema["x-kubernetes-validations"] {
        Value::Array(rules) => rules.push(rule),
        none => *none = json!([rule]),
    }
}

/// Unlike a rule, a pattern costs nothing.
pub(super) fn size(schema: &mut Value) {
    schema["pattern"] = json!(format!(r"^\s*(?P<a_size_such_as_256Ki_or_10Gi>([0-9]+[.]?[0-9]*|[.][0-9]+){UNIT})\s*$"));
    schema["minimum"] = json!(0);
}

pub(super) fn duration(schema: &mut Value) {
    schema["pattern"] = json!(DURATION);
    schema["minimum"] = json!(0);
}
