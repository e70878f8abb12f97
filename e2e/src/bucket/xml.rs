//! Just enough XML to read S3's replies.

/// The text of each element of that name, in one of S3's replies.
pub fn xml_texts<'a>(document: &'a str, name: &'a str) -> impl Iterator<Item = &'a str> {
    document.split('<').filter_map(move |element| element.strip_prefix(name)?.strip_prefix('>'))
}
