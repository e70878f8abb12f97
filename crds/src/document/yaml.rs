//! From YAML or JSON text to values, with errors in the user's terms.

use serde_json::Value;
use serde_saphyr::{Error, UserMessageFormatter};

use super::error::DocumentError;

/// `None` if the text has only comments and separators.
pub(super) fn parse(text: &str) -> Result<Option<Value>, DocumentError> {
    let options = serde_saphyr::options! {
        // So that a member may be named `n`, `y` or `007`.
        strict_booleans: true,
        leading_zero_numbers_as_strings: true,
        with_snippet: false,
        // Many groups may share one anchor.
        budget: serde_saphyr::budget! { enforce_alias_anchor_ratio: false },
    };
    let documents: Vec<Value> = serde_saphyr::from_multiple_with_options(text, options).map_err(explain)?;
    // Templates put `---` before and after what they write.
    let mut documents = documents.into_iter().filter(|document| !document.is_null());
    match (documents.next(), documents.next()) {
        (only, None) => Ok(only),
        _ => Err(DocumentError::Invalid("it has several documents separated by `---`; merge them into one".to_owned())),
    }
}

fn explain(error: Error) -> DocumentError {
    match &error {
        Error::DuplicateMappingKey { key, location } => DocumentError::Invalid(format!(
            "{} is given twice, the second time on line {}; keep one",
            key.as_ref().map_or("a field".to_owned(), |key| format!("{key:?}")),
            location.line()
        )),
        Error::Budget { location, .. } => DocumentError::Invalid(format!(
            "at line {} it exceeds a limit: 64 levels of nesting or 50,000 aliases; simplify it",
            location.line()
        )),
        _ => DocumentError::Syntax(error.render_with_formatter(&UserMessageFormatter)),
    }
}
