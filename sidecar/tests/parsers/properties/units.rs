use peerfill_crds::{Size, Span};

/// A size or a duration is refused in one line, or is within its limit and reads back as it is written.
pub(crate) fn check(bytes: &[u8]) -> bool {
    let text = String::from_utf8_lossy(bytes);
    let size = text.parse::<Size>();
    let span = text.parse::<Span>();
    if let Ok(size) = size {
        assert!(i64::try_from(size.0).is_ok());
        assert_eq!(size.to_string().parse(), Ok(size));
    }
    if let Ok(span) = span {
        assert!(span.0 <= Span::MAX);
        assert_eq!(span.to_string().parse(), Ok(span));
    }
    assert!(size.as_ref().err().into_iter().chain(span.as_ref().err()).all(|cause| !cause.contains('\n')));
    size.is_ok() || span.is_ok()
}
