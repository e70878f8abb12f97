//! Checking a document's fields against its schema, and taking each value as its field's type where that is plainly
//! what was meant. Templates quote numbers, write large ones as `2.592e+06`, and leave a field with nothing after it.

use serde_json::{Map, Value};

use super::spelling::nearest;

/// Every whole number up to this one is exact as a float.
const LARGEST_EXACT: f64 = (1_u64 << 53) as f64;

/// `text` is what the document was parsed from. The error names an unknown field.
pub(super) fn conform(value: &mut Value, schema: &Value, path: &str, text: &str) -> Result<(), String> {
    match (&mut *value, schema["properties"].as_object()) {
        (Value::Array(items), _) => (items.iter_mut().enumerate())
            .try_for_each(|(index, item)| conform(item, &schema["items"], &format!("{path}[{index}]"), text)),
        (Value::Object(fields), Some(known)) => {
            for (name, field) in &mut *fields {
                let path = if path.is_empty() { name.clone() } else { format!("{path}.{name}") };
                conform(field, known.get(name).ok_or_else(|| unknown(name, &path, known))?, &path, text)?;
            }
            // Any other field takes null itself or must refuse it: a group whose name is left empty is not `default`.
            fields.retain(|name, field| !(field.is_null() && has_type(&known[name], "array")));
            Ok(())
        }
        _ => {
            if let Some(meant) = meant(value, schema, text) {
                *value = meant;
            }
            Ok(())
        }
    }
}

fn meant(value: &Value, schema: &Value, text: &str) -> Option<Value> {
    let takes_a_number = has_type(schema, "integer") || schema["x-kubernetes-int-or-string"] == true;
    match value {
        Value::Object(fields) if fields.is_empty() && has_type(schema, "array") => Some(Value::Array(Vec::new())),
        Value::String(written) if takes_a_number && written.trim().is_empty() => Some(Value::Null),
        Value::String(written) if takes_a_number => {
            let written = written.trim();
            written.parse::<u64>().map(Value::from).ok().or_else(|| whole(written.parse().ok()?))
        }
        Value::Number(number) if takes_a_number && number.is_f64() => whole(number.as_f64()?),
        Value::Number(_) | Value::Bool(_) if has_type(schema, "string") && !value.is_f64() => {
            // YAML reads `0x10` as 16, and a header must not be sent with another value than was written.
            let spelling = value.to_string();
            let mut words = text.split(|letter: char| letter.is_whitespace() || ",:[]{}".contains(letter));
            words.any(|word| word == spelling).then(|| spelling.into())
        }
        _ => None,
    }
}

fn has_type(schema: &Value, name: &str) -> bool {
    schema["type"] == name || schema["type"].as_array().is_some_and(|types| types.contains(&name.into()))
}

fn whole(number: f64) -> Option<Value> {
    (number.fract() == 0.0 && (0.0..=LARGEST_EXACT).contains(&number)).then(|| (number as u64).into())
}

fn unknown(name: &str, path: &str, known: &Map<String, Value>) -> String {
    let names = known.keys().map(String::as_str);
    match nearest(name, names.clone()) {
        Some(nearest) => format!("unknown field {path:?}; did you mean {nearest:?}?"),
        None => format!("unknown field {path:?}; the valid fields are {}", Vec::from_iter(names).join(", ")),
    }
}
