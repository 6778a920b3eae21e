//! Words from a fixed list, as people type them.

use crate::error::Error;

/// Whether `text` is `keyword`, in any case, with or without `-`, `_` and spaces.
///
/// A period at the end and the full-width letters of East Asian keyboards make no difference either.
pub fn is_keyword(text: &str, keyword: &str) -> bool {
    fn letters(word: &str) -> impl Iterator<Item = char> {
        let narrow = |character| match character {
            '！'..='～' => char::from((u32::from(character) - u32::from('！')) as u8 + b'!'),
            _ => character,
        };
        let word = word.trim().trim_end_matches(['.', '。']).chars().map(narrow);
        word.filter(|character| !"-_ ".contains(*character)).map(|it| it.to_ascii_lowercase())
    }
    letters(text).eq(letters(keyword))
}

/// `true` or `false`, spelled as [`is_keyword`] allows.
pub fn parse_boolean(text: &str) -> Result<bool, Error> {
    let found = [("true", true), ("false", false)].into_iter().find(|it| is_keyword(text, it.0));
    found
        .map(|(_, value)| value)
        .ok_or_else(|| Error::not_a("boolean", text, "write true or false"))
}
