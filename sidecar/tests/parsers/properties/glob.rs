use peerfill_node::glob::Glob;

/// The bytes are a glob, a line's end and a key. Stars around a glob only widen it, and any key can be written as a
/// glob that matches it alone.
pub(crate) fn check(bytes: &[u8]) -> bool {
    let (text, key) = bytes.split_at(bytes.iter().position(|byte| *byte == b'\n').unwrap_or(bytes.len()));
    let key = key.get(1..).unwrap_or_default();
    let longer = [b"<", key, b">"].concat();
    if let Ok(exact) = Glob::parse(&key.iter().flat_map(|byte| [b'\\', *byte]).collect::<Vec<_>>()) {
        assert!(exact.matches(key) && !exact.matches(&longer) && !exact.matches(&key[1..]));
    }
    let Ok(glob) = Glob::parse(text) else { return false };
    if let Ok(wider) = Glob::parse(&[b"*", text, b"*"].concat()) {
        assert!(!glob.matches(key) || wider.matches(key) && wider.matches(&longer));
    }
    true
}
