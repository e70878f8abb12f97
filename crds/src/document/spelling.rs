//! Suggestions for a misspelt name.

/// The known name that a wrong one is a slip for, if it looks like one.
pub fn nearest<'a>(wrong: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let distance = |name: &&str| strsim::damerau_levenshtein(&wrong.to_lowercase(), &name.to_lowercase());
    let of_like_length = known.filter(|name| wrong.len() <= 2 * name.len() + 1);
    of_like_length.min_by_key(distance).filter(|nearest| distance(nearest) <= 1 + nearest.len() / 4)
}
