//! Reading a YAML or JSON document as people save it, with errors that name the field.

mod conform;
mod error;
mod expansion;
mod spelling;
mod yaml;

use std::io::Read;
use std::path::Path;

use schemars::JsonSchema;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

pub use error::DocumentError;
pub use spelling::nearest;

pub const MAX_BYTES: usize = 1 << 20;

/// A top-level field that marks a program's document. Its unknown fields are a newer release's, not typing errors.
const WRITTEN_BY: &str = "writtenBy";

pub trait Document: Serialize + DeserializeOwned + JsonSchema {
    /// The rules that the types alone do not hold. The error names the field and the way out.
    fn check(&self) -> Result<(), String>;

    /// Reads a file's contents. An unknown field is an error, unless a program wrote the file.
    fn parse(bytes: &[u8]) -> Result<Self, DocumentError> {
        Self::parse_unchecked(bytes).and_then(checked)
    }

    /// As [`Document::parse`], but leaves [`Document::check`] to the caller.
    fn parse_unchecked(bytes: &[u8]) -> Result<Self, DocumentError> {
        Self::parse_unchecked_with(bytes, &mut |_| true)
    }

    /// For a process with a bound on its memory. `reserve` is asked for more bytes before each step, and may refuse.
    fn parse_unchecked_with(bytes: &[u8], reserve: &mut dyn FnMut(usize) -> bool) -> Result<Self, DocumentError> {
        let mut reserve = |bytes| reserve(bytes).then_some(()).ok_or(DocumentError::NoRoom);
        if bytes.len() > MAX_BYTES {
            return Err(DocumentError::TooLarge);
        }
        reserve(2 * bytes.len())?;
        let text = to_text(bytes).ok_or(DocumentError::NotText)?;
        reserve(expansion::expanded_bytes(&text)?)?;
        let mut value = yaml::parse(&text)?.unwrap_or(Value::Object(Default::default()));
        if !value.is_object() {
            return Err(DocumentError::Invalid("expected fields, each written as `name: value`".to_owned()));
        }
        if value.get(WRITTEN_BY).is_none() {
            let schema =
                schemars::generate::SchemaSettings::default().with(|settings| settings.inline_subschemas = true);
            let schema = schema.into_generator().into_root_schema_for::<Self>();
            conform::conform(&mut value, schema.as_value(), "", &text).map_err(DocumentError::Invalid)?;
        }
        from_value(value)
    }

    /// Reads what a peer or the operator sent, passing over unknown fields.
    fn parse_sent(json: &[u8]) -> Result<Self, DocumentError> {
        if json.len() > MAX_BYTES {
            return Err(DocumentError::TooLarge);
        }
        expansion::check_texts(json)?;
        let mut parser = serde_json::Deserializer::from_slice(json);
        let document =
            serde_path_to_error::deserialize(&mut parser).map_err(|error| match error.inner().is_data() {
                true => DocumentError::Invalid(error.to_string()),
                false => DocumentError::Syntax(error.into_inner().to_string()),
            })?;
        parser.end().map_err(|error| DocumentError::Syntax(error.to_string()))?;
        checked(document)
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
    let file = std::fs::File::open(path)?;
    // A buffer that grew would take several times the file's size on the way.
    let expected = file.metadata()?.len().min(MAX_BYTES as u64 + 1);
    read_into(Vec::with_capacity(expected as usize), file)
}

/// As [`read`], from a stream.
pub fn read_from(input: impl Read) -> Result<Vec<u8>, DocumentError> {
    read_into(Vec::new(), input)
}

fn read_into(mut bytes: Vec<u8>, input: impl Read) -> Result<Vec<u8>, DocumentError> {
    input.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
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

/// Whether the file has nothing but spaces, comments and separators.
pub fn is_blank(bytes: &[u8]) -> bool {
    let is_tiny = |text: &String| expansion::expanded_bytes(text).is_ok_and(|bytes| bytes < 64 << 10);
    to_text(bytes).filter(is_tiny).is_some_and(|text| matches!(yaml::parse(&text), Ok(None)))
}

fn from_value<D: Document>(value: Value) -> Result<D, DocumentError> {
    serde_path_to_error::deserialize(value).map_err(|error| DocumentError::Invalid(error.to_string()))
}

fn checked<D: Document>(document: D) -> Result<D, DocumentError> {
    document.check().map_err(DocumentError::Invalid)?;
    Ok(document)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Membership, Settings};

    const CLEAN: &str = "memory: 64Mi\ngroups:\n  - name: a\n    ttl: 30\n";

    #[test]
    fn every_way_of_saving_yields_the_same_document() {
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
    fn what_templates_write_is_taken_as_it_was_meant() {
        for (written, meant) in [
            ("groups: [{ttl: 2.592e+06, timeout: '2.592e+06'}]", "groups: [{ttl: 720h, timeout: 720h}]"),
            ("memory: 6.7108864e+07\nrefreshPool: 4.0", "memory: 64Mi\nrefreshPool: 4"),
            ("copies: \"2\"\ngroups: [{memcachedPort: '11211'}]", "copies: 2\ngroups: [{memcachedPort: 11211}]"),
            ("groups:\n  - name: a\n    originHeaders:\n    tiers: {}\n    ttl: ''", "groups: [{name: a}]"),
            ("groups:\ncopies:\nmemory: ''\ndisk:", ""),
            ("disk: {size: 1.073741824e+09, sync: }", "disk: {size: 1Gi}"),
            ("---\n# made by a template\n---\ncopies: 2\n---\n", "copies: 2"),
            ("copies: 2\n...\n", "copies: 2"),
            (
                "groups: [{name: 404, origin: 'http://o', originHeaders: [{name: A, value: true}, {name: B, value: 007}]}]",
                "groups: [{name: '404', origin: 'http://o', originHeaders: [{name: A, value: 'true'}, {name: B, value: '007'}]}]",
            ),
        ] {
            let parse = |text: &str| Settings::parse(text.as_bytes()).unwrap_or_else(|error| panic!("{text} {error}"));
            assert_eq!(parse(written), parse(meant), "{written}");
        }
        let membership =
            Membership::parse(b"epoch: 1.7e+09\nmembers: [{name: 1, address: 'h:1', zone: }]\n---").unwrap();
        assert_eq!((membership.epoch, &*membership.members[0].name), (1_700_000_000, "1"));
    }

    #[test]
    fn what_could_be_meant_in_two_ways_is_refused_in_the_users_terms() {
        let header = |value| format!("groups: [{{origin: 'http://o', originHeaders: [{{name: A, value: {value}}}]}}]");
        for (written, cause) in [
            ("copies: 1\ncopies: 2", r#""copies" is given twice, the second time on line 2; keep one"#),
            ("copies: 1\n---\nmemory: 64Mi", "several documents"),
            ("copies: 2.5", "copies"),
            ("copies: two", "copies"),
            ("orgin:", "unknown field"),
            ("groups:\n  - name:\n    ttl: 5m", "groups[0].name"),
            (&header("1.10"), "value"),
            (&header("0x10"), "value"),
            (&format!("groups: {}{}", "[".repeat(70), "]".repeat(70)), "64 levels"),
        ] {
            let error = Settings::parse(written.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(cause), "{written}: {error}");
        }
    }

    #[test]
    fn many_groups_may_share_one_anchor() {
        let others: String = (0..200).map(|number| format!("  - {{name: g{number}, ttl: *ttl}}\n")).collect();
        let settings = Settings::parse(format!("groups:\n  - {{ttl: &ttl 5m}}\n{others}").as_bytes()).unwrap();
        assert_eq!(settings.groups.len(), 201);
    }

    #[test]
    fn a_binary_file_and_a_huge_one_are_refused() {
        assert!(matches!(Settings::parse(b"\x80\x81"), Err(DocumentError::NotText)));
        assert!(matches!(Settings::parse(&vec![b' '; MAX_BYTES + 1]), Err(DocumentError::TooLarge)));
    }

    #[test]
    fn a_document_that_would_expand_past_the_limit_is_refused_before_it_does() {
        let level = |number: usize| format!("l{number}: &l{number} [{}]\n", format!("*l{},", number - 1).repeat(9));
        for text in [
            format!("l0: &l0 {{a: {{b: c}}}}\n{}", (1..9).map(level).collect::<String>()),
            format!("a: &a {}\nb: [{}]", "x".repeat(60_000), "*a,".repeat(300)),
            format!("a: &a {{x: [{}]}}\nb: {{<<: [{}]}}", "1,".repeat(1000), "*a,".repeat(60)),
            format!("? [{}]\n: 1", "1,".repeat(60_000)),
            format!("a: [{}]", "{a: 1},".repeat(100_000)),
            format!("a: {}", "x".repeat(70_000)),
        ] {
            let mut reserved = 0;
            let parsed = Settings::parse_unchecked_with(text.as_bytes(), &mut |bytes| {
                reserved += bytes;
                true
            });
            let error = parsed.unwrap_err().to_string();
            assert!(error.contains("10 MiB") || error.contains("64 KiB"), "{text:.40}: {error:.200}");
            assert_eq!(reserved, 2 * text.len());
        }
    }

    #[test]
    fn what_a_peer_sends_is_refused_at_the_first_member_or_text_past_its_limit() {
        let members = format!(r#"{{"epoch":1,"members":[{}"#, r#"{"name":"a","address":"h:1"},"#.repeat(1025));
        let name = format!(r#"{{"epoch":1,"members":[{{"name":"\"{}"#, "x".repeat(70_000));
        for (json, cause) in [(members, "the maximum is 1024"), (name, "64 KiB")] {
            let error = Membership::parse_sent(json.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
