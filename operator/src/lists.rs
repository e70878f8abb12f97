//! Annotations that hold a list, which a pod may have filled already.

/// `list` with `item` in it. What was there stays as it was written.
pub(crate) fn with_item(list: &str, separator: char, item: &str) -> String {
    if list.trim().is_empty() {
        item.to_owned()
    } else if list.split(separator).any(|present| present == item) {
        list.to_owned()
    } else {
        format!("{list}{separator}{item}")
    }
}
