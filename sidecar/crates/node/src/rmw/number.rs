//! Values that are numbers in decimal text.

use peerfill_store::Record;

/// With room for white space around the longest number.
const MOST_BYTES: usize = 32;

/// The value without the white space around it. `None` if it is too long to be a number.
pub(super) fn number_text(record: &Record) -> Option<&[u8]> {
    let value = record.value();
    (value.len() <= MOST_BYTES).then(|| value.trim_ascii())
}

/// Digits alone, after a `+` if any.
pub fn decimal(text: &[u8]) -> Option<u64> {
    let digits = Some(text.strip_prefix(b"+").unwrap_or(text)).filter(|digits| !digits.is_empty())?;
    digits
        .iter()
        .try_fold(0_u64, |sum, digit| sum.checked_mul(10)?.checked_add(char::from(*digit).to_digit(10)?.into()))
}
