//! Reading a YAML or JSON document as people save it, with errors that name the field.

use std::io::Read;
use std::path::Path;

use schemars::JsonSchema;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

pub const MAX_BYTES: usize = 1 << 20;

/// A top-level field that marks a program's document. Its unknown fields are a newer release's, not typing errors.
const WRITTEN_BY: &str = "writtenBy";

#[derive(Debug, thiserror::Error)]
pub enum DocumentError {
    #[error("cannot be read: {0}")]
    Unreadable(#[from] std::io::Error),
    #[error("is larger than 1 MiB, the limit")]
    TooLarge,
    #[error("is not UTF-8 or UTF-16 text; save it as UTF-8")]
    NotText,
    #[error("is not YAML or JSON: {0}")]
    Syntax(String),
    #[error("is invalid: {0}")]
    Invalid(String),
}

pub trait Document: Serialize + DeserializeOwned + JsonSchema {
    /// The rules that the types alone do not hold. The error names the field and the way out.
    fn check(&self) -> Result<(), String>;

    /// Reads a file's contents. An unknown field is an error, unless a program wrote the file.
    fn parse(bytes: &[u8]) -> Result<Self, DocumentError> {
        Self::parse_unchecked(bytes).and_then(checked)
    }

    /// As [`Document::parse`], but leaves [`Document::check`] to the caller.
    fn parse_unchecked(bytes: &[u8]) -> Result<Self, DocumentError> {
        let value = to_value(bytes)?;
        if value.get(WRITTEN_BY).is_none() {
            let schema =
                schemars::generate::SchemaSettings::default().with(|settings| settings.inline_subschemas = true);
            let schema = schema.into_generator().into_root_schema_for::<Self>();
            refuse_unknown_fields(&value, schema.as_value(), "").map_err(DocumentError::Invalid)?;
        }
        from_value(value)
    }

    /// Reads what a peer or the operator sent, passing over unknown fields.
    fn parse_sent(json: &[u8]) -> Result<Self, DocumentError> {
        if json.len() > MAX_BYTES {
            return Err(DocumentError::TooLarge);
        }
        from_value(serde_json::from_slice(json).map_err(|error| DocumentError::Syntax(error.to_string()))?)
            .and_then(checked)
    }

    /// JSON for a file that an older release may have to read.
    fn to_generated_file(&self, writer: &str) -> Result<String, serde_json::Error> {
        let mut value = serde_json::to_value(self)?;
        value[WRITTEN_BY] = writer.into();
        serde_json::to_string_pretty(&value)
    }
}

/// A file's contents, up to the limit.
pub fn read(path: &Path) -> Result<Vec<u8>, DocumentError> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > MAX_BYTES { Err(DocumentError::TooLarge) } else { Ok(bytes) }
}

/// UTF-8 or UTF-16, without its byte-order mark.
pub fn to_text(bytes: &[u8]) -> Option<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks();
        char::decode_utf16(pairs.iter().copied().map(unit))
            .collect::<Result<String, _>>()
            .ok()
            .filter(|_| rest.is_empty())
    };
    // YAML 1.2, section 5.2: a byte-order mark, or else the zero half of an ASCII first character.
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).ok()?,
    };
    (!text.contains('\0')).then(|| text.trim_start_matches('\u{feff}').to_owned())
}

fn to_value(bytes: &[u8]) -> Result<Value, DocumentError> {
    if bytes.len() > MAX_BYTES {
        return Err(DocumentError::TooLarge);
    }
    let text = to_text(bytes).ok_or(DocumentError::NotText)?;
    // Strict booleans, so that a member may be named `n` or `y`.
    let options = serde_saphyr::options! { strict_booleans: true, with_snippet: false };
    match serde_saphyr::from_str_with_options(&text, options)
        .map_err(|error| DocumentError::Syntax(error.to_string()))?
    {
        Value::Null => Ok(Value::Object(Default::default())),
        fields @ Value::Object(_) => Ok(fields),
        _ => Err(DocumentError::Invalid("expected fields, each written as `name: value`".to_owned())),
    }
}

fn from_value<D: Document>(value: Value) -> Result<D, DocumentError> {
    serde_path_to_error::deserialize(value).map_err(|error| DocumentError::Invalid(error.to_string()))
}

fn checked<D: Document>(document: D) -> Result<D, DocumentError> {
    document.check().map_err(DocumentError::Invalid)?;
    Ok(document)
}

/// The known name that a wrong one is a slip for, if it looks like one.
pub fn nearest<'a>(wrong: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let distance = |name: &&str| strsim::damerau_levenshtein(&wrong.to_lowercase(), &name.to_lowercase());
    let of_like_length = known.filter(|name| wrong.len() <= 2 * name.len() + 1);
    of_like_length.min_by_key(distance).filter(|nearest| distance(nearest) <= 1 + nearest.len() / 4)
}

fn refuse_unknown_fields(value: &Value, schema: &Value, path: &str) -> Result<(), String> {
    match (value, schema["properties"].as_object()) {
        (Value::Array(items), _) => (items.iter().enumerate())
            .try_for_each(|(index, item)| refuse_unknown_fields(item, &schema["items"], &format!("{path}[{index}]"))),
        (Value::Object(fields), Some(known)) => fields.iter().try_for_each(|(name, field)| {
            let path = if path.is_empty() { name.clone() } else { format!("{path}.{name}") };
            if let Some(schema) = known.get(name) {
                return refuse_unknown_fields(field, schema, &path);
            }
            Err(match nearest(name, known.keys().map(String::as_str)) {
                Some(nearest) => format!("unknown field {path:?}; did you mean {nearest:?}?"),
                None => format!(
                    "unknown field {path:?}; the fields here are {}",
                    known.keys().cloned().collect::<Vec<_>>().join(", ")
                ),
            })
        }),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Settings;

    const CLEAN: &str = "memory: 64Mi\ngroups:\n  - name: a\n    ttl: 30\n";

    #[test]
    fn every_way_of_saving_gives_the_same_document() {
        let marked = format!("\u{feff}{}", CLEAN.replace('\n', "\r\n"));
        let files: [Vec<u8>; 5] = [
            marked.clone().into_bytes(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            CLEAN.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            br#"{"memory": 67108864, "groups": [{"name": "a", "ttl": "30s"}]}"#.to_vec(),
        ];
        for file in files {
            assert_eq!(Settings::parse(&file).unwrap(), Settings::parse(CLEAN.as_bytes()).unwrap());
        }
    }

    #[test]
    fn a_misspelt_field_names_itself_and_the_nearest() {
        let error = Settings::parse(b"groups: [{name: a, orgin: x}]").unwrap_err().to_string();
        assert_eq!(error, r#"is invalid: unknown field "groups[0].orgin"; did you mean "origin"?"#);
    }

    #[test]
    fn a_newer_programs_fields_are_passed_over() {
        let settings = Settings::parse(CLEAN.as_bytes()).unwrap();
        let newer = settings.to_generated_file("peerfill-operator").unwrap().replacen('{', r#"{"future": 1,"#, 1);
        assert_eq!(Settings::parse(newer.as_bytes()).unwrap(), settings);
        assert_eq!(Settings::parse_sent(br#"{"future": 1}"#).unwrap(), Settings::default());
    }

    #[test]
    fn a_repeated_field_a_binary_file_and_a_huge_one_are_refused() {
        assert!(matches!(Settings::parse(b"copies: 1\ncopies: 2"), Err(DocumentError::Syntax(_))));
        assert!(matches!(Settings::parse(b"\x80\x81"), Err(DocumentError::NotText)));
        assert!(matches!(Settings::parse(&vec![b' '; MAX_BYTES + 1]), Err(DocumentError::TooLarge)));
    }
}
