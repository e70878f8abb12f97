//! Merging `spec.podTemplate` over the operator's template, much as `kubectl patch` would.

use serde_json::Value;

/// The lists of a pod whose items merge, and the field that tells items apart. Any other list is replaced whole.
fn merge_key(list: &str) -> Option<&'static str> {
    match list {
        "containers" | "initContainers" | "env" | "volumes" | "imagePullSecrets" => Some("name"),
        "volumeMounts" => Some("mountPath"),
        "ports" => Some("containerPort"),
        _ => None,
    }
}

/// Objects merge field by field, and a null removes its field.
pub(super) fn merge(base: &mut Value, overlay: &Value) {
    let (Value::Object(fields), Value::Object(overlay)) = (&mut *base, overlay) else {
        return overlay.clone_into(base);
    };
    for (name, value) in overlay {
        if value.is_null() {
            fields.remove(name);
            continue;
        }
        match (fields.entry(name).or_insert(Value::Null), value, merge_key(name)) {
            (Value::Array(items), Value::Array(overlay), Some(key)) => merge_items(items, overlay, key),
            (field, _, _) => merge(field, value),
        }
    }
}

fn merge_items(items: &mut Vec<Value>, overlay: &[Value], key: &str) {
    let own = items.len();
    for new in overlay {
        match items[..own].iter_mut().find(|item| item[key] == new[key]) {
            Some(item) => merge(item, new),
            None => items.push(new.clone()),
        }
    }
}
